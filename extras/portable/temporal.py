"""The portable temporal encoder: what a sensor's own past tells of its next steps.

Each day of a row is a token. The days attend to each other, then vote on which of them today
resembles. A head sets the winners beside today, and restores today's hidden patch.

Shapes: R rows, DAYS tokens of STEPS readings, of which the last PATCH are hidden today.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from extras.portable import features
from extras.portable.features import DAY_FEATURES, ROW_FEATURES, SPANS, Scaled
from extras.portable.layers import (
    NEVER,
    PROBABILITIES,
    FeedForward,
    SelfAttention,
    average,
    mlp_stack,
    spread_out,
    squash,
    zero_linear,
)
from extras.portable.rows import BEFORE, DAYS, PATCH, STEPS, Rows

VOTES = 4
VOTE_FEATURES = STEPS + len(SPANS) + 2


class Encoded(NamedTuple):
    quantiles: Tensor  # (R, PATCH, Q) of the hidden patch, in original units
    state: Tensor  # (R, width)
    blank: Tensor  # (R, 1): True for a row without any reading
    # The rest is for the spatial encoder: as in Scaled, but of today alone.
    level: Tensor  # (R, 1)
    noise: Tensor  # (R, 1)
    usual: Tensor  # (R, STEPS)
    surprise: Tensor  # (R, BEFORE)
    known: Tensor  # (R, BEFORE)


class TemporalEncoder(nn.Module):
    """Narrow layers for each day and wide ones for each row, where a weight costs least time."""

    def __init__(self, dim: int = 64, layers: int = 1, width: int = 192, depth: int = 3) -> None:
        super().__init__()
        self.width = width
        self.embed_day = nn.Linear(DAY_FEATURES, dim)
        self.embed_row = nn.Linear(ROW_FEATURES, dim)
        self.position = nn.Parameter(0.1 * torch.randn(DAYS, dim))
        self.blocks = nn.Sequential()
        for _ in range(layers):
            self.blocks.extend([SelfAttention(dim), FeedForward(dim, 2 * dim)])
        self.norm = nn.LayerNorm(dim)
        self.vote = nn.Linear(dim, VOTES)
        self.head = mlp_stack(dim + ROW_FEATURES + VOTES * VOTE_FEATURES, width, depth)
        self.choose = zero_linear(width, PATCH * (VOTES + 1))
        self.correct = zero_linear(width, PATCH * 3)
        self.widen = zero_linear(width, PATCH * (len(PROBABILITIES) - 1))

    def forward(self, rows: Rows) -> Encoded:
        scaled = features.scale(rows)
        level, noise, usual, surprise, known = scaled
        days = features.describe_days(rows, scaled)
        row = features.describe_row(rows, scaled)
        tokens = self.embed_day(days) + self.embed_row(row)[:, None] + self.position
        tokens = self.norm(self.blocks(tokens))  # (R, DAYS, dim)

        # A vote is attention whose values are the readings themselves. Its mean day is an analog.
        useless = known[..., BEFORE:].sum(2, keepdim=True) == 0  # today is one of those
        votes = (2 * self.vote(tokens) + NEVER * useless).mT.softmax(-1)  # (R, VOTES, DAYS)
        analogs = average(votes, surprise, known)  # (R, VOTES, STEPS)
        evidence = compare(scaled, votes, analogs)
        state = self.head(torch.cat([tokens[:, 0], row, evidence], 1))  # (R, width)

        quantiles = self.restore(state, usual[:, None] + analogs, level / noise)
        quantiles = level[..., None] + noise[..., None] * quantiles
        blank = known.sum((1, 2))[:, None] == 0
        today = surprise[:, 0, :BEFORE], known[:, 0, :BEFORE]
        return Encoded(quantiles, state, blank, level, noise, usual, *today)

    def restore(self, state: Tensor, analogs: Tensor, level: Tensor) -> Tensor:
        """Blend the analogs and the last reading, then correct: (R, PATCH, Q), without a unit."""
        choice = self.choose(state).unflatten(1, (VOTES + 1, PATCH)).softmax(1)
        shift, gain, smoothing = self.correct(state).chunk(3, dim=1)  # each (R, PATCH)
        blurred = analogs @ blur(analogs.device)  # (R, VOTES, PATCH)
        patches = analogs[..., BEFORE:].lerp(blurred, smoothing.sigmoid()[:, None])
        blend = (choice[:, :VOTES] * patches).sum(1)  # the last reading is 0, so it needs no term
        height = relative_height(level + blend)  # a busy step moves more than a quiet one
        median = blend + shift / 2 + gain * height
        gaps = self.widen(state).unflatten(1, (PATCH, -1)).clamp(max=6).exp()
        return spread_out(median, gaps * (0.2 + 0.4 * height.detach()[..., None]))


def compare(scaled: Scaled, votes: Tensor, analogs: Tensor) -> Tensor:
    """How well each analog has fitted today so far, and how it goes on: (R, VOTES·features)."""
    level, noise, usual, surprise, known = scaled
    misses = (surprise[:, :1] - analogs) * known[:, :1]  # (R, VOTES, STEPS)
    height = relative_height(level / noise + usual)[:, None] * known[:, :1]
    means = features.span_means(known.device)
    gain = (misses * height) @ means / (height.square() @ means + 0.05)  # the miss as a factor
    evidence = [
        squash(misses[..., :BEFORE]),
        squash(gain),
        squash(analogs[..., BEFORE:]),
        votes.square().sum(2, keepdim=True),  # 1 if it rests on a single day
        votes @ known[..., BEFORE:].mean(2, keepdim=True),
    ]
    return torch.cat(evidence, 2).flatten(1)


def relative_height(x: Tensor) -> Tensor:
    return x.abs() / (x.abs().mean(1, keepdim=True) + 0.1)


def blur(device: torch.device) -> Tensor:
    """A bell-shaped mean around each hidden step, narrower towards the end: (STEPS, PATCH)."""
    step = torch.arange(STEPS, device=device)[:, None]
    centre = torch.arange(BEFORE, STEPS, device=device)
    width = (STEPS - centre + 1).clamp(max=5) / 2
    bell = (-0.5 * ((step - centre) / width).square()).exp()
    return bell / bell.sum(0)
