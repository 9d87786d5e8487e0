"""The schedule, and one optimiser made of Adam, Muon and float16's loss scaler."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from harness.machine import Machine
from harness.muon import Muon

WARM_UP = 30  # steps
COOL_DOWN = 0.7  # the share of all steps over which --anneal lowers the rate
THIN = 16  # a matrix with no more rows or columns than this reads or writes data: not for Muon


@dataclass
class Schedule:
    epochs: int = 100  # rounds of training, each ending in validation and a checkpoint
    steps: int = 0  # the most steps in an epoch; 0: one pass over the training windows
    batch: int = 32  # windows a step, over all processes
    optimizer: Literal["adam", "adamw", "muon"] = "adam"  # muon: AdamW but for the inner matrices
    lr: float = 1e-3  # the learning rate
    weight_decay: float = 0.0  # added to the gradient by adam, decoupled otherwise
    beta2: float = 0.999  # Adam's
    eps: float = 1e-8  # Adam's
    clip: float = 0.0  # the largest gradient norm; 0: no limit
    milestones: tuple[int, ...] = ()  # epochs after which the rate is multiplied by --decay
    decay: float = 0.5  # see --milestones
    anneal: bool = False  # warm the rate up, hold it, then lower it to 0 in a straight line
    patience: int = 0  # stop after this many epochs without a better validation MAE; 0: never
    validate_first: bool = False  # score the starting weights as epoch 0, and keep them if best

    def rate(self, step: int, steps: int) -> float:
        """The learning rate at this step of the whole run, whose epochs have `steps` steps."""
        passed = sum(step // steps >= epoch for epoch in self.milestones)
        rate = self.lr * self.decay**passed
        if self.anneal:
            total = self.epochs * steps
            rising = (step + 1) / min(WARM_UP, total)
            falling = (total - step) / (COOL_DOWN * total)
            rate *= min(rising, 1, falling)
        return rate


class Optimizer:
    def __init__(self, model: nn.Module, schedule: Schedule, machine: Machine) -> None:
        inner = []
        if schedule.optimizer == "muon":
            matrices = [m.weight for m in model.modules() if isinstance(m, nn.Linear)]
            inner = [weight for weight in matrices if min(weight.shape) > THIN]
        rest = [p for p in model.parameters() if not any(p is weight for weight in inner)]

        rates = {"lr": schedule.lr, "weight_decay": schedule.weight_decay}
        adam: Any = torch.optim.Adam if schedule.optimizer == "adam" else torch.optim.AdamW
        betas = 0.9, schedule.beta2
        self.parts = [adam(rest, betas=betas, eps=schedule.eps, fused=True, **rates)]
        if inner:
            self.parts.append(Muon(inner, rates))
        float16 = machine.precision == "float16"
        self.scaler = torch.amp.GradScaler(machine.device.type, enabled=float16)

    def set_rate(self, rate: float) -> None:
        for part in self.parts:
            part.param_groups[0]["lr"] = rate

    def scale(self, loss: Tensor) -> Tensor:
        """In float16, enlarge the loss so that small gradients do not round to 0."""
        return self.scaler.scale(loss)

    def unscale(self) -> None:
        for part in self.parts:
            self.scaler.unscale_(part)

    def step(self) -> None:
        """Update the weights, and clear their gradients."""
        for part in self.parts:
            self.scaler.step(part)
            part.zero_grad()
        self.scaler.update()
