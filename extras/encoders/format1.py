"""The encoder of checkpoint format 1, so that its runs still open and resume. No new run takes it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from data import DAY, Timeline, fill
from extras.encoders.sampling import sequences_of, validate_on_draws
from extras.predictors.gwnet import Embeddings
from extras.predictors.layer import SelfAttentionLayer
from harness.devices import piecewise, tokens_at_once
from model import Task, masked_mae, position_encoding


class History(NamedTuple):
    values: Tensor  # (B, N, P, L) in original units
    sensors: Tensor  # (B, N)
    patches: Tensor  # (B, P)
    clock: Tensor  # (B, 2) of the last step


class Transformer(nn.Module):
    def __init__(self, cfg: Any, depth: int) -> None:
        super().__init__()
        sizes = cfg.dim, cfg.heads, cfg.expand * cfg.dim, cfg.dropout
        self.layers: Any = nn.ModuleList(SelfAttentionLayer(*sizes) for _ in range(depth))
        self.norm = nn.LayerNorm(cfg.dim)
        self.pre_norm = cfg.pre_norm

    def forward(self, x: Tensor, keep: int = 0) -> Tensor:
        if not self.pre_norm:
            x = x * math.sqrt(x.shape[-1])
        for layer in self.layers:
            kept = keep if layer is self.layers[-1] else 0
            if self.pre_norm:
                x = x[:, -kept:] + layer.attention(layer.norm1(x), kept)
                x = x + layer.feed_forward(layer.norm2(x))
            else:
                x = layer(x, kept)
        return self.norm(x)


class FirstEncoder(nn.Module):
    @dataclass
    class Config:
        history: int
        patch_len: int
        mask_ratio: float
        dim: int
        layers: int
        heads: int
        expand: int
        dropout: float
        positions: str  # "sinusoid" or "learned"
        pre_norm: bool
        embeddings: bool  # learned vectors for the sensor, the hour and the weekday
        next_patch: float  # the weight of a second loss, on the next H steps
        by_day: bool  # a patch is this window's T + H steps on an earlier day
        days: int  # by day: so many of the latest days, and then only whole weeks back
        relative: bool  # patches are read against the latest one

    stored_as = torch.float16
    scores = "mae", "restored", "trivial"
    validate = validate_on_draws

    def __init__(self, mask: str, cfg: Config, task: Task) -> None:
        super().__init__()
        self.mask = mask
        self.cfg = cfg
        self.task = task
        self.spatial = mask == "spatial"
        self.offsets = nn.Buffer(self.patch_offsets(), persistent=False)
        patches, values = self.offsets.shape
        self.stacked = self.spatial and cfg.by_day  # then a sensor's few patches make one token
        tokens = 1 if self.stacked else patches
        self.reach = cfg.history
        self.shape = tokens, cfg.dim
        self.sequences = tokens if self.spatial else task.sensors
        self.length = task.sensors if self.spatial else tokens
        self.cached = max(4096 // self.length, 1)

        # A stored optimiser knows the weights by this order.
        self.patch_embedding = nn.Linear((values + 3 * cfg.relative) * patches // tokens, cfg.dim)
        self.embeddings = Embeddings(task, cfg.dim) if cfg.embeddings else None
        self.positions = None
        if cfg.positions == "learned":
            self.positions = nn.Parameter(torch.empty(patches, cfg.dim).uniform_(-0.02, 0.02))
        self.encoder = Transformer(cfg, cfg.layers)
        self.decoder = Transformer(cfg, 1)
        self.bridge = nn.Linear(cfg.dim, cfg.dim)
        self.output = nn.Linear(cfg.dim, values)
        self.mask_token = nn.Parameter(nn.init.trunc_normal_(torch.empty(cfg.dim), std=0.02))
        self.next_output = nn.Linear(cfg.dim, task.horizon) if cfg.next_patch else None

    def patch_offsets(self) -> Tensor:
        """The steps of each patch, counted from the first step of the future: (P, L)."""
        cfg, task = self.cfg, self.task
        if not cfg.by_day:
            return torch.arange(-cfg.history, 0).view(-1, cfg.patch_len)
        days = range(cfg.history * task.interval // DAY, -1, -1)
        lags = [round(day * DAY / task.interval) for day in days if day < cfg.days or day % 7 == 0]
        offsets = torch.arange(-task.input_len, task.horizon) - torch.tensor(lags)[:, None]
        return offsets.masked_fill(offsets < -cfg.history, 0)

    def to_sequences(self, x: Tensor) -> Tensor:
        x = x[:, :, -1:] if self.stacked else x
        return (x.transpose(1, 2) if self.spatial else x).flatten(0, 1)

    def gather(self, timeline: Timeline, now: Tensor, rows: Tensor) -> History:
        """One sequence of each window."""
        sensors = timeline.sensors[None]
        patches = torch.arange(len(self.offsets), device=now.device)[None]
        if not self.spatial:
            sensors = rows[:, None]
        elif not self.stacked:
            patches = rows[:, None]
        sensors, patches = sensors.expand(len(now), -1), patches.expand(len(now), -1)
        values = timeline.past(now, self.offsets[patches], sensors)
        return History(values, sensors, patches, timeline.clock[now - 1])

    def embed(self, history: History) -> tuple[Tensor, ...]:
        """Sequences of tokens, of their positions, and of the level that `relative` takes out."""
        x = (history.values - self.task.mean) / self.task.std  # (B, N, P, L)
        level = torch.zeros_like(x[..., :1])
        if self.cfg.relative:
            past = x[..., : self.task.input_len] if self.cfg.by_day else x
            level = level + fill(past[:, :, -1:])[..., -1:]
            distance = (past - past[:, :, -1:]).abs().nanmean(-1, keepdim=True).nan_to_num(1)
            known = (~x.isnan()).float().mean(-1, keepdim=True)
            x = torch.cat([3 * (x - level), level, (distance + 0.02).log() / 2, known], -1)
        x = x.flatten(2)[:, :, None] if self.stacked else x
        tokens = self.patch_embedding(x.nan_to_num())
        if self.positions is None:
            position = position_encoding(history.patches, history.sensors, self.cfg.dim)
        else:
            position = self.positions[history.patches][:, None].expand(-1, tokens.shape[1], -1, -1)
        if self.embeddings is not None:
            position = position + self.embeddings(history.sensors, history.clock)[:, :, None]
        return tuple(map(self.to_sequences, (tokens, position.to(tokens.dtype), level)))

    def encode(self, timeline: Timeline, now: Tensor, keep: int) -> Tensor:
        def represent(now: Tensor, rows: Tensor) -> Tensor:
            tokens, position, _ = self.embed(self.gather(timeline, now, rows))
            return self.encoder(tokens + position, 0 if self.spatial else keep)

        rows = torch.arange(self.sequences, device=now.device)
        if self.spatial:
            rows = rows[-keep:]
        pairs = torch.cartesian_prod(now, rows).unbind(1)
        at_once = tokens_at_once(now.device, self.offsets.shape[1]) // self.length
        encoded = piecewise(represent, pairs, at_once).unflatten(0, (len(now), -1))
        return encoded.transpose(1, 2) if self.spatial else encoded

    # ---- The rest is only for a stopped stage 1 ----

    def prepare(self, run: Any) -> None:
        pass

    def draw(self, timeline: Timeline, now: Tensor, whole: bool, generator: Generator) -> Any:
        now, rows = sequences_of(self, timeline, now, whole, generator)
        count = min(max(int(self.cfg.mask_ratio * self.length), 1), self.length - 1)
        masks = len(now) if self.mask == "mixed" else 1
        noise = torch.rand(masks, self.length, generator=generator)
        if self.cfg.next_patch and not self.spatial:
            noise[:, -1] = 2  # the latest patch is visible, and comes last
        order = timeline.send(noise.argsort()).expand(len(now), -1)[..., None]
        visible, hidden = order[:, count:], order[:, :count]
        history = self.gather(timeline, now, rows)
        answers = [self.to_sequences(history.values).take_along_dim(hidden, 1)]
        if self.cfg.next_patch:
            future = timeline.future(now, self.task.horizon, history.sensors)
            answers.append(future.take_along_dim(visible, 1) if self.spatial else future)
        return (*history, visible, hidden, *answers), torch.ones_like(now)

    def guesses(self, inputs: tuple) -> list[tuple[Tensor, Tensor]]:
        """Those of the hidden patches, and perhaps of the next steps, each with its answers."""
        visible, hidden, *answers = inputs[4:]
        tokens, position, level = self.embed(History(*inputs[:4]))
        encoded = self.encoder((tokens + position).take_along_dim(visible, 1))
        shown = self.bridge(encoded)
        if self.positions is None:
            shown = shown + position.take_along_dim(visible, 1)
        blanks = self.mask_token.to(shown.dtype) + position.take_along_dim(hidden, 1)
        outputs = [self.output(self.decoder(torch.cat([shown, blanks], 1), hidden.shape[1]))]
        if self.next_output is not None:
            ahead = self.next_output(encoded).float() / 3 + level.take_along_dim(visible, 1)
            outputs.append(ahead if self.spatial else ahead[:, -1:])
        unscaled = [output.float() * self.task.std + self.task.mean for output in outputs]
        return list(zip(unscaled, answers, strict=True))

    def forward(self, *inputs: Tensor) -> Tensor:
        losses = [masked_mae(*pair) for pair in self.guesses(inputs)]
        return (losses[0] + self.cfg.next_patch * losses[-1]) / (1 + self.cfg.next_patch)

    def errors(self, inputs: tuple, _: Tensor) -> Tensor:
        restored, *ahead = self.guesses(inputs)
        shown = self.to_sequences(inputs[0]).take_along_dim(inputs[4], 1)
        mean = shown.nanmean((1, 2), keepdim=True).nan_to_num(self.task.mean)
        pairs = (ahead or [restored])[0], restored, (mean, restored[1])
        sums = [torch.stack([(x - y).abs().nansum(), (~y.isnan()).sum()]) for x, y in pairs]
        return torch.stack(sums)
