"""STID (Shao et al. 2022): a residual MLP that is told which sensor and which time it looks at."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from extras.predictors import NO_GRAPH, calendar_features, need_calendar
from model import Batch, Predictor, Task

FORM = dict(calendar_inputs=True)  # what the release adds to the paper's model
SCHEDULE = dict(epochs=100, batch=64, lr=2e-3, weight_decay=1e-4, clip=5.0, milestones=(1, 50, 80))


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
        calendar_inputs: bool = field(default=False, kw_only=True)  # the inputs' map reads both too

        def idle(self) -> dict[str, str]:
            if self.calendar:
                return NO_GRAPH
            return NO_GRAPH | {"calendar_inputs": "--no-calendar is given"}

    presets = {
        "small": FORM | dict(dropout=0.0),
        "paper": FORM | SCHEDULE,
        "quick": dict(dropout=0.0, lr=6e-3),
        "cpu": dict(dropout=0.0, lr=6e-3),
    }

    def __init__(self, task: Task, cfg: Config, features: int = 0) -> None:
        super().__init__()
        if cfg.calendar:
            need_calendar(task, "stid", "--no-calendar")
        self.slots = task.slots
        self.calendar_inputs = cfg.calendar and cfg.calendar_inputs
        features = features or task.input_len
        if self.calendar_inputs:
            features += 2 * task.input_len

        self.series = nn.Linear(features, cfg.dim)
        self.sensor = table(task.sensors, cfg.dim)
        sizes = (task.slots, task.weekdays) if cfg.calendar else ()
        self.calendar = nn.ModuleList(table(size, cfg.dim) for size in sizes)
        self.width = width = (2 + len(sizes)) * cfg.dim
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Linear(width, width),
                nn.ReLU(),
                nn.Dropout(cfg.dropout),
                nn.Linear(width, width),
            )
            for _ in range(cfg.layers)
        )
        self.output = nn.Linear(width, task.horizon)

    def features(self, batch: Batch) -> Tensor:
        """What is read of each sensor: (B, N, T)."""
        return batch.inputs.mT

    def hidden(self, batch: Batch) -> Tensor:
        features = self.features(batch)
        if self.calendar_inputs:
            times = calendar_features(batch, self.slots).transpose(1, 2)  # (B, N, T, 2)
            features = torch.cat([features, times.flatten(2)], -1)
        parts = [self.series(features), self.sensor.weight]
        for n, embedding in enumerate(self.calendar):
            parts.append(embedding(batch.clock[:, -1:, n]))  # of the last input: (B, 1, dim)
        x = torch.cat(torch.broadcast_tensors(*parts), -1)  # (B, N, D')
        for block in self.blocks:
            x = x + block(x)
        return x

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        return self.output(state).mT
