"""DCRNN (Li et al. 2018): a GRU encoder and decoder whose matrix products are diffusion convolutions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from data import UserError
from model import Batch, Predictor, Task, diffuse, transitions

SMALL = dict(units=32, layers=1, sampling=20, lr=1e-2, batch=8)


class Cell(nn.Module):
    def __init__(self, inputs: int, units: int, supports: int) -> None:
        super().__init__()
        width = (1 + 2 * supports) * (inputs + units)
        self.gates, self.candidate = nn.Linear(width, 2 * units), nn.Linear(width, units)
        nn.init.ones_(self.gates.bias)  # start by remembering

    def forward(self, x: Tensor, state: Tensor, supports: list[Tensor]) -> Tensor:  # (N, B, ·)
        reset, update = self.gates(diffuse(torch.cat([x, state], -1), supports)).sigmoid().chunk(2, -1)
        candidate = self.candidate(diffuse(torch.cat([x, reset * state], -1), supports)).tanh()
        return update * state + (1 - update) * candidate


class DCRNN(Predictor):
    @dataclass
    class Config:
        units: int = 64  # of each GRU layer
        layers: int = 2  # in the encoder, and as many in the decoder
        sampling: int = 2000  # k: training feeds the decoder the truth with probability k / (k + exp(step / k))

    presets = {"quick": SMALL, "cpu": SMALL, "paper": dict(epochs=100, batch=64, lr=3e-3, eps=1e-3, clip=5.0)}
    roads: Tensor

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        if task.graph is None:
            raise UserError("dcrnn needs a road graph: give --graph, or choose another --model")
        self.task, self.cfg, self.width = task, cfg, cfg.layers * cfg.units
        self.register_buffer("roads", transitions(task.graph), persistent=False)
        self.encoder, self.decoder = (
            nn.ModuleList(Cell(cfg.units if i else inputs, cfg.units, len(self.roads)) for i in range(cfg.layers))
            for inputs in (2 if task.slots else 1, 1)
        )
        self.output = nn.Linear(cfg.units, 1)

    def supports(self, batch: Batch) -> list[Tensor]:
        return list(self.roads)

    def advance(self, cells: nn.ModuleList, x: Tensor, states: list[Tensor], supports: list[Tensor]) -> list[Tensor]:
        """One time step through a stack of cells: each reads the new state of the one below."""
        return [x := cell(x, state, supports) for cell, state in zip(cells, states, strict=True)]

    def truth_probability(self, step: int) -> float:
        return self.cfg.sampling / (self.cfg.sampling + math.exp(min(step / self.cfg.sampling, 700)))

    def hidden(self, batch: Batch) -> Tensor:
        """The encoder's final states, side by side."""
        steps, supports = batch.features(self.task.slots).permute(1, 2, 0, 3), self.supports(batch)  # (T, N, B, ·)
        states = [steps.new_zeros(*steps.shape[1:3], self.cfg.units)] * self.cfg.layers
        for x in steps:
            states = self.advance(self.encoder, x, states, supports)
        return torch.cat(states, -1).transpose(0, 1)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        states, supports = list(state.transpose(0, 1).chunk(self.cfg.layers, -1)), self.supports(batch)
        x, outputs = torch.zeros_like(states[0][..., :1]), []  # (N, B, 1)
        for step in range(self.task.horizon):
            states = self.advance(self.decoder, x, states, supports)
            outputs.append(x := self.output(states[-1]))
            if batch.target is not None:  # scheduled sampling; a missing truth is never fed
                truth = (batch.target[:, step].T[..., None] - self.task.mean) / self.task.std
                use_truth = torch.rand((), device=x.device) < self.truth_probability(batch.step)
                x = torch.where(use_truth & ~truth.isnan(), truth, x)
        return torch.cat(outputs, -1).permute(1, 2, 0)
