"""The portable temporal encoder. It knows no unit and no sensor: each row takes its scale from its own past.

Each day of a row is a token. The days attend to each other, then vote on which of them today resembles.
A head sets the days that won beside today, and restores today's hidden patch, which is mostly the future.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from extras.portable.layers import (
    PROBABILITIES,
    FeedForward,
    SelfAttention,
    average,
    spread_out,
    squash,
    zero_linear,
)
from extras.portable.rows import BEFORE, DAYS, PATCH, Rows, cycles, lags

STEPS = BEFORE + PATCH
SPANS = (1, 3, 6, 12, 24)  # a day is compared with today over so many of the last steps
OTHER_WEEKDAY = 0.15  # its weight in the usual day, beside the same weekday's 1
DAY_FEATURES = STEPS + 3 * len(SPANS) + 5
ROW_FEATURES = 2 * STEPS + 2 * BEFORE + len(SPANS) + 9
VOTES = 4
VOTE_FEATURES = STEPS + 2


class Scaled(NamedTuple):
    """Rows without their unit: a reading is level + noise * (usual + surprise)."""

    level: Tensor  # (R, 1): the last reading
    noise: Tensor  # (R, 1): the size of a typical surprise
    usual: Tensor  # (R, STEPS): the mean of the earlier days
    surprise: Tensor  # (R, DAYS, STEPS), 0 where unknown
    known: Tensor  # (R, DAYS, STEPS), 1 or 0


class Encoded(NamedTuple):
    quantiles: Tensor  # (R, PATCH, Q) of the hidden patch, in original units
    state: Tensor  # (R, width)
    level: Tensor  # (R, 1)
    noise: Tensor  # (R, 1)
    usual: Tensor  # (R, STEPS)
    surprise: Tensor  # (R, BEFORE): today's
    known: Tensor  # (R, BEFORE): today's
    blank: Tensor  # (R, 1): True for a row without any reading


def same_weekday(period: Tensor) -> Tensor:
    """1 for the days that lie whole weeks back: (R, 2) → (R, DAYS)."""
    _, week = cycles(period)
    return (lags(period) % week == 0).float()


def scale(rows: Rows) -> Scaled:
    known = (rows.readings == rows.readings).float()  # NaN alone differs from itself
    readings = rows.readings.nan_to_num()
    count = known.sum((1, 2)).clamp(min=1)[:, None]
    mean = readings.sum((1, 2))[:, None] / count
    latest = (known[:, 0] * torch.arange(1, STEPS + 1, device=known.device)).argmax(1, keepdim=True)
    level = readings[:, 0].gather(1, latest).where(known[:, 0].gather(1, latest) > 0, mean)
    centred = (readings - level[..., None]) * known

    age = torch.arange(DAYS, device=known.device)
    weight = same_weekday(rows.period).clamp(min=OTHER_WEEKDAY) * (age > 0) * (1 - 0.8 * age / DAYS)
    usual = average(weight[:, None], centred, known)  # (R, 1, STEPS)
    surprise = (centred - usual) * known

    size = surprise.abs().sum(2)  # (R, DAYS)
    seen = known.sum(2)
    earlier = (weight * size).sum(1) / (weight * seen).sum(1).clamp(min=1e-3)
    today = size[:, 0] / seen[:, 0].clamp(min=1)
    jumps = centred[:, 0].diff().abs() * known[:, 0, 1:] * known[:, 0, :-1]
    noise = (0.6 * earlier + 0.3 * today + 0.1 * jumps.mean(1))[:, None]
    noise = noise + 1e-3 * mean.abs() + 1e-12  # a sensor may never move
    return Scaled(level, noise, usual[:, 0] / noise, surprise / noise[..., None], known)


def describe(rows: Rows, scaled: Scaled) -> tuple[Tensor, Tensor]:
    """What the network is told of each day, (R, DAYS, DAY_FEATURES), and of the row, (R, ROW_FEATURES)."""
    level, noise, usual, surprise, known = scaled
    steps_back = BEFORE - torch.arange(STEPS, device=known.device)[:, None]
    spans = steps_back.new_tensor(SPANS)
    span_mean = ((steps_back > 0) & (steps_back <= spans)) / spans  # (STEPS, spans)
    both = known * known[:, :1]
    gap = (surprise[:, :1] - surprise) * both  # today less each day
    overlap = both @ span_mean  # (R, DAYS, spans)
    mismatch = (gap.abs() @ span_mean + 1e-4) / (overlap + 1e-4)
    short, _ = cycles(rows.period)
    facts = [
        known[..., :BEFORE].mean(2),
        known[..., BEFORE:].mean(2),
        (surprise[..., BEFORE:].abs().mean(2) + 0.02).log() / 2,
        same_weekday(rows.period),
        (lags(rows.period) / short).log1p() / 2 - 1,
    ]
    lean = squash(gap @ span_mean / (overlap + 1e-4))
    days = torch.cat(
        [squash(surprise), lean, (mismatch + 0.01).log() / 2, overlap, torch.stack(facts, 2)], 2
    )

    today = (usual + surprise[:, 0]) * known[:, 0]
    stillness = (
        F.pad(today.diff().abs(), (1, 0)) @ span_mean + 0.01
    ).log() / 2  # tells a stuck sensor
    middle = usual.mean(1, keepdim=True)
    swing = (usual - middle).abs().mean(1, keepdim=True) + 1
    day, week = rows.period.split(1, dim=1)
    lead = rows.lead[:, None]
    zeros = (rows.readings[:, 1:4] == 0).float().mean((1, 2))[:, None]
    row = [
        (usual - middle) / swing,
        squash(F.pad(usual.diff(), (1, 0))),
        squash(surprise[:, 0, :BEFORE]),
        1 - known[:, 0, :BEFORE],
        stillness,
        squash(middle / swing),
        swing.log(),
        (level / noise).asinh() / 2,
        (level / noise + middle).asinh() / 2,
        zeros,
        day.log1p() / 2 - 2,
        (day + week == 0).float(),
        (lead.clamp(min=0) / PATCH).log1p(),
        (lead < 0).float(),
    ]
    return days, torch.cat(row, 1)


class TemporalEncoder(nn.Module):
    def __init__(self, dim: int = 48, layers: int = 2, width: int = 192, depth: int = 3) -> None:
        super().__init__()
        self.width = width
        self.embed_day = nn.Linear(DAY_FEATURES, dim)
        self.embed_row = nn.Linear(ROW_FEATURES, dim)
        self.position = nn.Parameter(0.1 * torch.randn(DAYS, dim))
        blocks = [
            nn.Sequential(SelfAttention(dim), FeedForward(dim, 2 * dim)) for _ in range(layers)
        ]
        self.blocks = nn.Sequential(*blocks, nn.LayerNorm(dim))
        self.vote = nn.Linear(dim, VOTES)
        self.compare = nn.Linear(dim + ROW_FEATURES + VOTES * VOTE_FEATURES, width)
        self.head = nn.Sequential(
            *(FeedForward(width, width) for _ in range(depth)), nn.LayerNorm(width)
        )
        self.choose = zero_linear(width, PATCH * (VOTES + 1))
        self.correct = zero_linear(width, PATCH * 3)
        self.widen = zero_linear(width, PATCH * (len(PROBABILITIES) - 1))

    def forward(self, rows: Rows) -> Encoded:
        scaled = scale(rows)
        level, noise, usual, surprise, known = scaled
        days, row = describe(rows, scaled)
        tokens = self.embed_day(days) + self.embed_row(row)[:, None] + self.position
        tokens = self.blocks(tokens)  # (R, DAYS, dim)

        # Each vote averages the earlier days in its own way: attention whose values are the readings themselves.
        useless = known[..., BEFORE:].sum(2, keepdim=True) == 0  # today is one of those
        votes = (2 * self.vote(tokens) - 30 * useless).mT.softmax(-1)  # (R, VOTES, DAYS)
        analogs = average(votes, surprise, known)  # (R, VOTES, STEPS)
        misses = (surprise[:, :1] - analogs) * known[:, :1]
        evidence = [
            squash(misses[..., :BEFORE]),
            squash(analogs[..., BEFORE:]),
            votes.square().sum(2, keepdim=True),
            votes @ known[..., BEFORE:].mean(2, keepdim=True),
        ]
        evidence_by_vote = torch.cat(evidence, 2).flatten(1)
        state = self.head(
            self.compare(torch.cat([tokens[:, 0], row, evidence_by_vote], 1))
        )  # (R, width)

        quantiles = self.restore(state, usual[:, None] + analogs, level / noise)
        quantiles = level[..., None] + noise[..., None] * quantiles
        blank = known.sum((1, 2))[:, None] == 0
        return Encoded(
            quantiles,
            state,
            level,
            noise,
            usual,
            surprise[:, 0, :BEFORE],
            known[:, 0, :BEFORE],
            blank,
        )

    def restore(self, state: Tensor, analogs: Tensor, level: Tensor) -> Tensor:
        """Each hidden step is a blend of the analogs and the last reading, corrected: → (R, PATCH, Q), unscaled."""
        choice = self.choose(state).unflatten(1, (VOTES + 1, PATCH)).softmax(1)
        shift, gain, smoothing = self.correct(state).chunk(3, dim=1)  # each (R, PATCH)
        patch = analogs[..., BEFORE:]
        blurred = analogs @ blur(analogs.device)  # (R, VOTES, PATCH)
        patch = patch + smoothing.sigmoid()[:, None] * (blurred - patch)
        blend = (choice[:, :VOTES] * patch).sum(
            1
        )  # the last choice is the last reading, which is 0 here
        height = (level + blend).abs()
        height = height / (
            height.mean(1, keepdim=True) + 0.1
        )  # a busy step moves more than a quiet one
        median = blend + shift / 2 + gain * height
        gaps = self.widen(state).unflatten(1, (PATCH, -1)).clamp(max=6).exp()
        return spread_out(median, gaps * (0.2 + 0.4 * height.detach()[..., None]))


def blur(device: torch.device) -> Tensor:
    """A bell-shaped mean around each hidden step, narrower towards the end so that it stays centred: (STEPS, PATCH)."""
    step = torch.arange(STEPS, device=device)[:, None]
    centre = torch.arange(BEFORE, STEPS, device=device)
    width = (STEPS - centre + 1).clamp(max=5) / 2
    bell = (-0.5 * ((step - centre) / width).square()).exp()
    return bell / bell.sum(0)
