"""The schedule, and one optimiser made of Adam, Muon and float16's loss scaler."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from data import released
from extras.trainer.machine import Machine
from extras.trainer.muon import Muon
from pretrain import TrainingArgs, inner_matrices, rate_factor


@dataclass
class Schedule(TrainingArgs):
    patience: int = 0  # stop after this many epochs without a better validation MAE; 0: never
    validate_first: bool = False  # score the starting weights as epoch 0, and keep them if best

    def rate(self, step: int, steps: int) -> float:
        """The learning rate at this step of the whole run, whose epochs have `steps` steps."""
        return self.lr * rate_factor(step, steps, self)


class Optimizer:
    def __init__(self, model: nn.Module, schedule: Schedule, machine: Machine) -> None:
        inner = inner_matrices(model) if schedule.optimizer == "muon" else []
        rest = [p for p in model.parameters() if not any(p is weight for weight in inner)]

        rates = {"lr": schedule.lr, "weight_decay": schedule.weight_decay}
        adam: Any = torch.optim.Adam if schedule.optimizer == "adam" else torch.optim.AdamW
        betas = 0.9, schedule.beta2
        self.parts = [adam(rest, betas=betas, eps=schedule.eps, fused=True, **rates)]
        if inner:
            self.parts.append(Muon(inner, rates))
        float16 = machine.precision == "float16"
        self.scaler = torch.amp.GradScaler(machine.device.type, enabled=float16)
        # The scaler sees all parts as one, so if any gradient overflows, none of them steps.
        self._as_one: Any = self.parts[0] if len(self.parts) == 1 else _Together(self.parts)

    def set_rate(self, rate: float) -> None:
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = rate

    def scale(self, loss: Tensor) -> Tensor:
        """In float16, enlarge the loss so that small gradients do not round to 0."""
        return self.scaler.scale(loss)

    def unscale(self) -> None:
        self.scaler.unscale_(self._as_one)

    def step(self) -> None:
        """Update the weights, and clear their gradients."""
        self.scaler.step(self._as_one)
        self.scaler.update()
        for part in self.parts:
            part.zero_grad()


class _Together:
    def __init__(self, parts: list[Any]) -> None:
        self.parts = parts

    @property
    def param_groups(self) -> list[dict]:
        return [group for part in self.parts for group in part.param_groups]

    def step(self) -> None:
        for part in self.parts:
            part.step()


__getattr__ = partial(released, __name__)
