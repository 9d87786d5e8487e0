"""One step of each loop of the general trainer, on simulated data: what is timed, and what tests inspect."""

import contextlib
import io
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from data import simulate
from extras.trainer import results, stage1, stage2
from extras.trainer.job import Job
from extras.trainer.optimizer import Optimizer, Schedule
from harness.arguments import Settings, build
from model import Task

Step = Callable[[], Tensor]  # takes a step, and gives its loss
MASKS = ("temporal", "spatial")


class Done(Exception):
    pass


class OneStep:
    """Stands in for a Record: it leaves the loop after one step, and writes no file."""

    def __init__(self, model: nn.Module, schedule: Schedule, job: Job) -> None:
        self.model = model
        self.schedule = schedule
        self.machine = job.machine
        self.generator = torch.Generator().manual_seed(0)
        self.losses: list[Tensor] = []

    @cached_property
    def optimizer(self) -> Optimizer:
        """Made at the first step, so that the model may change its device until then."""
        return Optimizer(self.model, self.schedule, self.machine)

    def epochs(self, steps: int) -> Iterator[tuple[int, torch.Generator]]:
        self.model.train()
        yield 1, self.generator

    def epoch_steps(self) -> Iterator[int]:
        yield 0
        raise Done

    def add(self, loss: Tensor) -> None:
        self.losses.append(loss.detach())

    def of(self, loop: Callable[..., None], *arguments: Any) -> Step:
        def step() -> Tensor:
            self.losses = []
            with contextlib.suppress(Done):
                loop(*arguments, self)
            return torch.stack(self.losses).sum()

        return step


def quietly() -> contextlib.redirect_stdout:
    return contextlib.redirect_stdout(io.StringIO())


def simulated_flags(folder: Path, sensors: int, days: int) -> Settings:
    """Save a simulated week, repeated for so many days, on a two-way ring road."""
    week = simulate(sensors, days=min(days, 7))
    assert week.graph is not None
    np.save(folder / "flow.npy", np.resize(week.values, (days * 288, sensors)))
    np.save(folder / "road.npy", np.maximum(week.graph, week.graph.T))
    files = dict(data=str(folder / "flow.npy"), graph=str(folder / "road.npy"), out=str(folder))
    return files | dict(interval="5min", start_time="2024-01-01")


def simulated_job(folder: Path, sensors: int, days: int, **flags: Any) -> Job:
    with quietly():
        return Job(simulated_flags(folder, sensors, days) | flags)


@contextlib.contextmanager
def with_flags(job: Job, flags: Settings) -> Iterator[None]:
    usual = job.flags
    job.flags = usual | flags
    with quietly():
        yield
    job.flags = usual


def pretraining(job: Job, mask: str, **flags: Any) -> tuple[Any, Step]:
    """A new encoder as stage 1 would build it, and a step of its training."""
    with with_flags(job, flags):
        encoder, sampler, record, _ = stage1.plan(mask, job)
        encoder.prepare(job)
    step = OneStep(encoder, record.schedule, job).of(stage1.train_encoder, encoder, sampler, job)
    return encoder, step


def forecasting(job: Job, encoders: dict[str, Any], **flags: Any) -> tuple[stage2.System, Step]:
    """Stage 2 around these encoders, and a step of its training."""
    stored = {
        name: dict(
            config=asdict(encoder.cfg) | {"family": encoder.family},
            task=asdict(encoder.task),
            weights=encoder.state_dict(),
        )
        for name, encoder in encoders.items()
    }
    with with_flags(job, flags):
        settings = stage2.preset_settings(job, flags.get("model", "gwnet"), stored) | flags
        stage = build(stage2.Forecasting, settings)
        cfg = build(stage2.predictor_class(settings).Config, settings)
        task = Task(**job.facts(int(job.train[-1])))
        torch.manual_seed(0)
        system = stage2.System(results.header(job, stage, cfg, task, stored), job.machine)
    record = OneStep(system.model, build(Schedule, settings), job)
    return system, record.of(stage2.train_forecaster, system, job)


def keep_only(setup: Job, windows: int) -> None:
    """Drop all but the first windows, so that a cache of them is quick to build."""
    setup.train = setup.train[:windows]
    setup.val = setup.val[:0]
    setup.test = setup.test[:0]
