"""Steps of the two scripts' loops on simulated data: what is timed, compared, and tested."""

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import forecast
import pretrain
from data import simulate
from harness import Settings
from harness.arguments import spelled
from harness.record import Record
from harness.run import Run


class Done(Exception):
    pass


class Steps(Record):
    """Stands in for a record. Each call enters the loop, and leaves it after `count` steps."""

    def __init__(self, record: Record, loop: Callable, model: Any, run: Run, count: int) -> None:
        super().__init__(record.saved, record.files)
        self.loop = loop
        self.model = model
        self.run = run
        self.count = count
        self.optimizer: Any = None  # it lives on from call to call
        self.added: list[Tensor] = []

    def __call__(self) -> Tensor:
        """The summed loss."""
        self.added = []
        make = pretrain.make_optimizer
        kept = patch.object(pretrain, "make_optimizer", lambda *all: self.optimizer or make(*all))
        with kept, contextlib.suppress(Done), quietly():
            self.loop(self.run, self)
        return torch.stack(self.added).sum()

    def gradients(self) -> dict[str, Tensor]:
        """Those of the first step, before they are clipped. The weights stay as they are."""
        with patch.object(torch.nn.utils, "clip_grad_norm_", side_effect=Done):
            self()
        weights = dict(self.model.named_parameters())
        found = {name: x.grad.cpu() for name, x in weights.items() if x.grad is not None}
        self.model.zero_grad()
        return {name: found.get(name, torch.zeros(x.shape)) for name, x in weights.items()}

    def epochs(self, steps: int, **parts: Any) -> Iterator[int]:
        self.optimizer = parts["optimizer"]
        yield 1

    def steps(self) -> Iterator[int]:
        yield from range(self.count)
        raise Done

    def add(self, loss: Tensor) -> None:
        self.added.append(loss.detach())


def quietly() -> contextlib.redirect_stdout:
    return contextlib.redirect_stdout(io.StringIO())


def simulated_flags(folder: Path, sensors: int, days: int) -> Settings:
    """Save simulated readings on a two-way ring road. Gives the flags of a run on them."""
    series = simulate(sensors, days)
    assert series.graph is not None
    np.save(folder / "flow.npy", series.values)
    np.save(folder / "road.npy", np.maximum(series.graph, series.graph.T))
    files = dict(data=str(folder / "flow.npy"), graph=str(folder / "road.npy"), out=str(folder))
    return files | dict(interval="5min", start_time="2024-01-01", overwrite=True)


def run_command(command: Callable, flags: Settings) -> None:
    """One of the two, as a user would type it."""
    words = []
    for name, value in flags.items():
        if isinstance(value, bool):
            words.append(spelled(name if value else f"no_{name}"))
        else:
            words += [spelled(name), *map(str, value if isinstance(value, tuple) else [value])]
    with quietly():
        command(words)


def pretraining(flags: Settings, name: str, count: int = 1) -> Steps:
    """A new encoder, as stage 1 would build it."""
    with quietly(), Run.of_stage_1(flags | {"masks": (name,)}) as run:
        model, args, record = pretrain.set_up(name, [name], run)
        run.start("", record.saved)
        model.prepare(run)
    return Steps(record, partial(pretrain.train_encoder, model, args), model, run, count)


def forecasting(flags: Settings, count: int = 1) -> tuple[forecast.System, Steps]:
    """Stage 2 around the folder's encoders. Only one batch of windows is encoded."""
    with quietly(), Run.of_stage_2(flags) as run:
        system, record = forecast.set_up(run)
        size = system.args.batch
        batch = record.saved["windows"]["train"][-size:]
        record.saved["windows"] |= {"train": batch, "an_epoch": size * count}
        system.model.predictor.prepare(run.timeline.values[: system.model.task.train_steps])
        forecast.encode(system, run, batch)
    return system, Steps(
        record, partial(forecast.train_predictor, system), system.model, run, count
    )


def encoding(flags: Settings, windows: int = 1) -> Callable[[], object]:
    """By the folder's encoders. It goes round the store, which would compute only once."""
    with quietly(), Run.of_stage_2(flags) as run:
        system, _ = forecast.set_up(run)
    now = run.timeline.send(run.train[-windows:])

    @torch.no_grad()
    def encode() -> list[Tensor]:
        with run.machine.autocast():
            return [encoder.encode(run.timeline, now, 1) for encoder in system.encoders.values()]

    return encode
