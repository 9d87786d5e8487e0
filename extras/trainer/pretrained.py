"""Using what stage 1 stored: in stage 2, or in a program of your own."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data import Series, Timeline, UserError, digest, say
from extras.trainer.job import Job
from extras.trainer.machine import Machine, Run
from extras.trainer.sources import DataConfig, apply_flags
from extras.trainer.transfer import _borrow
from harness.arguments import Settings, build, spelled
from harness.devices import by_first
from harness.runs import open_encoder

CHECKED = ("history", "mask_ratio")  # stage 1's flags that stage 2 accepts too, and compares


def load_encoders(wanted: Sequence[str], job: Job) -> dict[str, Settings]:
    """The checkpoints that --encoders names."""
    if set(wanted) == {"none"}:
        return {}
    if "none" in wanted:
        raise UserError("--encoders none stands alone: name either it or the encoders")
    folder = job.flags.get("pretrained") or job.run.out
    paths = [Path(folder, f"{name}.pt") for name in job.possible("encoders", wanted)]
    return {path.stem: load_encoder(path, job.flags, job) for path in paths}


def outermost(encoders: dict[str, Settings]) -> dict[str, Settings]:
    """Without an encoder that another holds, weight for weight: it would be computed twice."""

    def within(inner: Settings, outer: Settings) -> bool:
        return inner.keys() < outer.keys() and all(inner[key].equal(outer[key]) for key in inner)

    states = [saved["weights"] for saved in encoders.values()]
    return {
        name: saved
        for name, saved in encoders.items()
        if not any(within(saved["weights"], state) for state in states)
    }


def load_encoder(path: Path, flags: Settings, setup: Job) -> Settings:
    """An encoder's checkpoint, if stage 2 may use it on this data."""
    saved = by_first(partial(_borrow if flags.get("pretrained") else open_encoder, path, setup))
    config = saved["config"]
    for name in CHECKED:
        if name in flags and name not in config:
            say(f"note: {spelled(name)} has no effect, since {path} has no such setting")
        elif name in flags and flags[name] != config[name]:
            remedy = f"leave {spelled(name)} out, or pretrain with it"
            raise UserError(f"{path} has {name} {config[name]}: {remedy}")
    return saved


def weights_digest(graph: np.ndarray | None, *states: dict[str, Tensor]) -> str:
    arrays = (weight.cpu().numpy() for state in states for weight in state.values())
    return digest(graph, *arrays)


class Pretrained:
    """A frozen encoder of any kind, for readings in their original units."""

    def __init__(self, encoder: Any, saved: Settings) -> None:
        self.encoder = encoder
        self.marker = build(DataConfig, saved["data"]).marker
        self.reads_calendar = bool(saved["config"].get("embeddings") and encoder.task.slots)
        self.machine = Machine(Run(device="cpu", dtype="float32"))

    @torch.no_grad()
    def represent(self, readings: Any, keep: int = 1, start_time: str = "") -> Tensor:
        """(steps, N) → (N, T'·D), at the readings' end. A history that is short counts as missing.

        `start_time`, the first reading's, matters only to an encoder that reads the calendar.
        """
        task = self.encoder.task
        if isinstance(readings, Tensor):
            readings = readings.cpu().numpy()
        values = np.array(readings, np.float32, order="C")
        any_network = not task.sensors  # the encoders that come with the project
        if values.ndim != 2 or not values.size or task.sensors not in (0, values.shape[1]):
            wanted = task.sensors or "sensors"
            raise UserError(f"the readings are {values.shape}: give (steps, {wanted})")
        if self.reads_calendar and not start_time:
            say("note: without start_time, the first reading is taken to be on a Monday at 00:00")
        series = Series(values, [str(n) for n in range(values.shape[1])], task.interval)
        apply_flags(series, DataConfig(missing=str(self.marker), start_time=start_time))
        timeline = Timeline(series, self.machine.device)
        timeline.clock[:, 1] *= task.weekdays > 0  # they mean nothing to one trained without them
        if any_network:
            self.encoder.adapt(timeline)
        now = torch.tensor([len(values)])
        return self.encoder.encode(timeline, now, keep, self.machine)[0].flatten(1)
