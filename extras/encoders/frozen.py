"""pretrain.load_pretrained: a stored encoder, for a notebook."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data import DataArgs, Series, Timeline, UserError
from harness import Settings
from harness.arguments import build
from harness.checkpoints import SHIPPED, load_checkpoint
from harness.messages import say
from harness.pretrained import BOUND_TO_A_NETWORK
from harness.reading import apply_flags
from pretrain import assemble_encoder


def load(path: str | Path, flags: Settings) -> "Frozen":
    """PEMS08/temporal.pt is the shipped one, unless there is such a file here."""
    shipped = SHIPPED / path
    path = shipped if shipped.exists() and not Path(path).exists() else Path(path)
    return Frozen(load_checkpoint(path, "encoder", flags))


class Frozen:
    """An encoder of any kind, for readings in their original units."""

    def __init__(self, saved: Settings) -> None:
        self.saved = saved
        self.encoder: Any = assemble_encoder(saved)
        self.task = self.encoder.task

    @torch.no_grad()
    def represent(
        self,
        readings: Any,
        keep: int = 1,
        start_time: str = "",
        scaler: tuple[float, float] | None = None,
    ) -> Tensor:
        """(steps, N) → (N, T'·D) at the readings' end; or many windows, (B, steps, N) → (B, N, T'·D).

        What a short history lacks counts as missing. `scaler` is another network's mean and
        deviation. `start_time`, the first reading's, matters only to format 1's encoder.
        """
        readings = readings.cpu().numpy() if isinstance(readings, Tensor) else np.asarray(readings)
        if readings.ndim not in (2, 3) or not readings.size:
            wanted = "(steps, sensors) or (windows, steps, sensors)"
            raise UserError(f"the readings are {readings.shape}: give {wanted}")
        encoder = self.encoder_for(readings.shape[-1], scaler)
        if self.saved["config"].get("embeddings") and self.task.slots and not start_time:
            say("note: without start_time, the first reading is taken to be on a Monday at 00:00")
        if readings.ndim == 2:
            return self.one_window(encoder, readings, keep, start_time)
        return torch.stack([self.one_window(encoder, x, keep, start_time) for x in readings])

    def encoder_for(self, sensors: int, scaler: tuple[float, float] | None) -> Any:
        """The same weights, for a network of so many sensors."""
        family = self.saved["config"]["family"]
        if family in BOUND_TO_A_NETWORK:
            if scaler or self.task.sensors not in (0, sensors):  # the shipped one has none
                own = f"(steps, {self.task.sensors or 'sensors'})"
                raise UserError(f"a {family} encoder measures its own network: give {own} alone")
            return self.encoder
        if sensors == self.task.sensors and not scaler:
            return self.encoder
        mean, std = scaler or (self.task.mean, self.task.std)
        if not scaler:
            say(f"note: scaling by its own network's {mean:.4g} and {std:.4g}: see scaler=")
        task = replace(self.task, sensors=sensors, mean=mean, std=std)
        return assemble_encoder(self.saved | {"task": vars(task)})

    def one_window(self, encoder: Any, readings: np.ndarray, keep: int, start_time: str) -> Tensor:
        values = np.array(readings, np.float32, order="C")
        series = Series(values, [str(n) for n in range(values.shape[1])], self.task.interval)
        marker = build(DataArgs, self.saved["data"]).marker
        apply_flags(series, DataArgs(missing=str(marker), start_time=start_time))
        timeline = Timeline(series, torch.device("cpu"))
        timeline.clock[:, 1] *= self.task.weekdays > 0  # they mean nothing to one without them
        if not self.task.sensors:  # the shipped portable encoder
            encoder.adapt(timeline)
        return encoder.encode(timeline, torch.tensor([len(values)]), keep)[0].flatten(1)
