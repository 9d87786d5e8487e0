"""STID (Shao et al. 2022): a residual MLP that is told which sensor and which time it is looking at."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from extras.predictors import need_calendar
from model import Batch, Predictor, Task


def table(rows: int, dim: int) -> nn.Embedding:
    embedding = nn.Embedding(rows, dim)
    nn.init.xavier_uniform_(embedding.weight)
    return embedding


class STID(Predictor):
    @dataclass
    class Config:
        dim: int = 32  # of the inputs' map and of each embedding
        layers: int = 3  # residual blocks
        dropout: float = 0.15  # inside each block
        calendar: bool = True  # embed the time of day and the weekday

    presets = {
        "quick": dict(dropout=0.0, lr=6e-3),
        "cpu": dict(dropout=0.0, lr=6e-3),
        "paper": dict(epochs=100, batch=32, lr=2e-3),
    }

    def __init__(self, task: Task, cfg: Config, features: int = 0) -> None:
        super().__init__()
        if cfg.calendar:
            need_calendar(task, "stid", "--no-calendar")
        self.series, self.sensor = nn.Linear(features or task.input_len, cfg.dim), table(task.sensors, cfg.dim)
        self.calendar = nn.ModuleList(table(n, cfg.dim) for n in (task.slots, task.weekdays) if n and cfg.calendar)
        self.width = width = (2 + len(self.calendar)) * cfg.dim
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Dropout(cfg.dropout), nn.Linear(width, width))
            for _ in range(cfg.layers)
        )
        self.output = nn.Linear(width, task.horizon)

    def features(self, batch: Batch) -> Tensor:  # (B, N, T)
        return batch.inputs.mT

    def hidden(self, batch: Batch) -> Tensor:
        times = [embedding(batch.clock[:, -1:, i]) for i, embedding in enumerate(self.calendar)]  # each (B, 1, dim)
        x = torch.cat(torch.broadcast_tensors(self.series(self.features(batch)), self.sensor.weight, *times), -1)
        for block in self.blocks:
            x = x + block(x)
        return x

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        return self.output(state).mT
