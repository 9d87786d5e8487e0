"""STAEformer (Liu et al. 2023): plain transformer layers, on a vector for each (step, sensor)."""

from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from data import UserError
from extras.predictors import NO_GRAPH, calendar_features, need_calendar
from extras.predictors.layer import SelfAttentionLayer
from model import Batch, Predictor, Task

SMALL = dict(dim=8, adaptive_dim=24, layers=1, inner=64, heads=2, dropout=0.0, batch=8)
FORM = dict(calendar_inputs=True, inner_dropout=False)  # the release's model
SCHEDULE = dict(
    epochs=300, batch=16, weight_decay=0.0015, milestones=(25, 45, 65), decay=0.1, patience=30
)


class OuterDropoutLayer(SelfAttentionLayer):
    """Drops only from each sublayer's output: no attention weights, and nothing in between."""

    def __init__(self, dim: int, heads: int, inner: int, dropout: float) -> None:
        super().__init__(dim, heads, inner, 0.0)
        self.outer = nn.Dropout(dropout)

    def attention(self, x: Tensor, keep: int) -> Tensor:  # type: ignore[override]
        return self.outer(super().attention(x, keep))

    def feed_forward(self, x: Tensor) -> Tensor:
        return self.outer(super().feed_forward(x))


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
        adaptive: Literal["full", "sensor", "none"] = "full"  # ablation: sensor has no steps
        calendar: bool = True  # ablation: embed the time of day and the weekday
        temporal_layers: bool = True  # ablation: attend along time
        spatial_layers: bool = True  # ablation: attend along sensors
        calendar_inputs: bool = False  # the input's map reads the time of day and the weekday too
        inner_dropout: bool = True  # drop attention weights and the feed-forward's inner units too

        def idle(self) -> dict[str, str]:
            reasons = dict(NO_GRAPH)
            if self.adaptive == "none":
                reasons["adaptive_dim"] = "there is no adaptive embedding"
            if not self.calendar:
                reasons["calendar_inputs"] = "--no-calendar is given"
            if not self.dropout:
                reasons["inner_dropout"] = "--dropout is 0"
            if not (self.temporal_layers or self.spatial_layers):
                flags = "layers", "heads", "inner", "dropout", "inner_dropout"
                reasons |= dict.fromkeys(flags, "there are no transformer layers")
            return reasons

    presets = {
        "small": FORM | SMALL,
        "paper": FORM | SCHEDULE,
        "paper METR-LA": dict(huber=False),  # on speeds, the release takes the MAE
        "paper PEMS-BAY": dict(huber=False),
        "quick": SMALL,
        "cpu": SMALL,
    }

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        if cfg.calendar:
            need_calendar(task, "staeformer", "--no-calendar")
        self.slots = task.slots
        self.huber = cfg.huber
        self.calendar_inputs = cfg.calendar and cfg.calendar_inputs

        self.value = nn.Linear(3 if self.calendar_inputs else 1, cfg.dim)
        sizes = (task.slots, task.weekdays) if cfg.calendar else ()
        self.calendar = nn.ModuleList(nn.Embedding(size, cfg.dim) for size in sizes)
        dim = (1 + len(sizes)) * cfg.dim
        self.adaptive = None
        if cfg.adaptive != "none":
            steps = task.input_len if cfg.adaptive == "full" else 1
            vectors = torch.empty(steps, task.sensors, cfg.adaptive_dim)
            self.adaptive = nn.Parameter(nn.init.xavier_uniform_(vectors))
            dim += cfg.adaptive_dim

        def layers(wanted: bool) -> nn.Sequential:
            if wanted and dim % cfg.heads:
                wide = f"the embeddings are {dim} wide in all"
                raise UserError(f"{wide}, which --heads {cfg.heads} does not divide")
            kind = SelfAttentionLayer if cfg.inner_dropout else OuterDropoutLayer
            depth = cfg.layers if wanted else 0
            stack = [kind(dim, cfg.heads, cfg.inner, cfg.dropout) for _ in range(depth)]
            return nn.Sequential(*stack)

        self.along_time = layers(cfg.temporal_layers)
        self.along_sensors = layers(cfg.spatial_layers)
        self.width = task.input_len * dim
        self.output = nn.Linear(self.width, task.horizon)
        attention = cfg.heads * task.sensors if cfg.spatial_layers else 0
        self.footprint = task.input_len * max(cfg.inner, 2 * dim, attention)

    def embed(self, batch: Batch) -> Tensor:
        """All embeddings side by side: (B, T, N, width)."""
        inputs = batch.inputs[..., None]
        if self.calendar_inputs:
            inputs = torch.cat([inputs, calendar_features(batch, self.slots)], -1)
        parts = [self.value(inputs)]
        for n, embedding in enumerate(self.calendar):
            parts.append(embedding(batch.clock[..., n, None]))  # (B, T, 1, dim)
        if self.adaptive is not None:
            parts.append(self.adaptive)
        return torch.cat([part.expand(*batch.inputs.shape, -1) for part in parts], -1)

    def hidden(self, batch: Batch) -> Tensor:
        x = self.embed(batch).transpose(1, 2)  # (B, N, T, width)
        x = self.along_time(x.flatten(0, 1)).view(x.shape).transpose(1, 2)  # (B, T, N, width)
        x = self.along_sensors(x.flatten(0, 1)).view(x.shape).transpose(1, 2)
        return x.flatten(2)  # (B, N, T·width)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        return self.output(state).mT

    def loss(self, prediction: Tensor, target: Tensor, batch: Batch) -> Tensor:
        if not self.huber:
            return super().loss(prediction, target, batch)
        known = ~target.isnan()
        errors = F.huber_loss(prediction, target.nan_to_num(), reduction="none")
        return (errors * known).sum() / known.sum().clamp(min=1)
