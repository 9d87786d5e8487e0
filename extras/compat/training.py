"""The released Setup and Training, on top of the general trainer."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from data import WORLD
from extras.trainer.job import Job
from extras.trainer.optimizer import Schedule
from extras.trainer.record import CHECK_EVERY, Record
from harness.arguments import Settings
from model import Task


class Setup(Job):
    def task(self, train_steps: int) -> Task:
        return Task(**self.facts(train_steps))

    def usual_preset(self) -> str:
        """One of the keys of the released PRESETS, in which its callers look it up."""
        if self.demo:
            return "quick"
        return "paper" if self.machine.cuda else "cpu"


class Training(Record):
    """A record that also takes the optimiser's side of a step, for a model in `machine.wrap`."""

    def __init__(
        self,
        model: nn.Module,
        schedule: Schedule,
        setup: Setup,
        header: Settings,
        files: list[Path],
    ) -> None:
        super().__init__(model, schedule, setup, header, files)
        self.optimizers = self.optimizer.parts
        self.scaler = self.optimizer.scaler
        self.epoch = len(self.log) + 1
        self.loss = torch.zeros((), device=self.device)

    def backward(self, loss: Tensor) -> None:
        """This process's share of a step's loss. Times WORLD, since DDP averages gradients."""
        self.optimizer.scale(loss * WORLD).backward()
        self.add(loss)

    def step(self) -> None:
        self.optimizer.set_rate(self.schedule.rate(self.done, self.steps))
        self.optimizer.unscale()
        if self.schedule.clip:
            nn.utils.clip_grad_norm_(self.model.parameters(), self.schedule.clip)
        self.optimizer.step()
        self.done += 1
        if self.done % CHECK_EVERY == 0:
            self.check(self.loss.item())


class _AsRecord:
    """A Training as the trainer's loops use a record and its optimiser.

    Every step still passes through its `backward` and `step`, which a program may have replaced.
    """

    def __init__(self, training: Training) -> None:
        self.training = training
        self.optimizer = self
        self.schedule = replace(training.schedule, clip=0.0)  # its `step` clips

    def __getattr__(self, name: str) -> Any:
        return getattr(self.training, name)

    def scale(self, loss: Tensor) -> Any:
        # These loops sum the processes' gradients, where `backward` expects their mean.
        return SimpleNamespace(backward=lambda: self.training.backward(loss / WORLD))

    def add(self, loss: Tensor) -> None:
        self.training.add(loss - loss / WORLD)  # what `backward` has not counted

    def set_rate(self, rate: float) -> None:
        """Left to `step`."""

    def unscale(self) -> None:
        """Left to `step`."""
