"""STAEformer (Liu et al. 2023): plain transformer layers, over an embedding learned for each (step, sensor)."""

from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from data import UserError
from extras.layers import Layer
from extras.predictors import need_calendar
from model import Batch, Predictor, Task

SMALL = dict(dim=8, adaptive_dim=24, layers=1, inner=64, heads=2, dropout=0.0, batch=8)


class STAEformer(Predictor):
    @dataclass
    class Config:
        dim: int = 24  # of the input's map and of each calendar embedding
        adaptive_dim: int = 80  # of the adaptive embedding
        layers: int = 3  # along time, and as many along sensors
        heads: int = 4  # of attention
        inner: int = 256  # the feed-forward width
        dropout: float = 0.1  # in the transformer layers
        huber: bool = True  # the Huber loss, not the MAE
        adaptive: Literal["full", "sensor", "none"] = "full"  # ablation: a vector for each (step, sensor), or sensor
        calendar: bool = True  # ablation: embed the time of day and the weekday
        temporal_layers: bool = True  # ablation: attend along time
        spatial_layers: bool = True  # ablation: attend along sensors

    presets = {
        "quick": SMALL,
        "cpu": SMALL,
        "paper": dict(epochs=300, batch=16, weight_decay=0.0015, milestones=(25, 45, 65), decay=0.1, patience=30),
    }

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        if cfg.calendar:
            need_calendar(task, "staeformer", "--no-calendar")
        self.huber, self.value, self.adaptive = cfg.huber, nn.Linear(1, cfg.dim), None
        self.calendar = nn.ModuleList(nn.Embedding(n, cfg.dim) for n in (task.slots, task.weekdays) if cfg.calendar)
        dim = (1 + len(self.calendar)) * cfg.dim
        if cfg.adaptive != "none":
            shape = task.input_len if cfg.adaptive == "full" else 1, task.sensors, cfg.adaptive_dim
            self.adaptive, dim = nn.Parameter(nn.init.xavier_uniform_(torch.empty(shape))), dim + cfg.adaptive_dim
        if dim % cfg.heads:
            raise UserError(f"the embeddings are {dim} wide in all, which --heads {cfg.heads} does not divide")
        self.along_time, self.along_sensors = (
            nn.Sequential(*(Layer(dim, cfg.heads, cfg.inner, cfg.dropout) for _ in range(cfg.layers * wanted)))
            for wanted in (cfg.temporal_layers, cfg.spatial_layers)
        )
        self.width = task.input_len * dim
        self.output = nn.Linear(self.width, task.horizon)

    def hidden(self, batch: Batch) -> Tensor:
        windows, steps, sensors = batch.inputs.shape
        parts = [self.value(batch.inputs[..., None])]
        parts += [embedding(batch.clock[..., i, None]) for i, embedding in enumerate(self.calendar)]
        parts += [] if self.adaptive is None else [self.adaptive]
        x = torch.cat([part.expand(windows, steps, sensors, -1) for part in parts], -1)  # (B, T, N, width)
        x = self.along_time(x.transpose(1, 2).flatten(0, 1)).unflatten(0, (windows, sensors))  # (B, N, T, width)
        x = self.along_sensors(x.transpose(1, 2).flatten(0, 1)).unflatten(0, (windows, steps))  # (B, T, N, width)
        return x.transpose(1, 2).flatten(2)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        return self.output(state).mT

    def loss(self, prediction: Tensor, target: Tensor, batch: Batch) -> Tensor:
        if not self.huber:
            return super().loss(prediction, target, batch)
        known = ~target.isnan()
        return (F.huber_loss(prediction, target.nan_to_num(), reduction="none") * known).sum() / known.sum().clamp(1)
