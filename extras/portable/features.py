"""From a row's readings to numbers without a unit, which are all that the temporal encoder sees."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from extras.portable.layers import average, send, squash
from extras.portable.rows import BEFORE, DAYS, PATCH, STEPS, Rows, cycles, lags

SPANS = (1, 3, 6, 12, 24)  # today is compared with a day over so many of its last steps
OTHER_WEEKDAY = 0.15  # its weight in the usual day, beside the same weekday's 1
DAY_FEATURES = STEPS + 3 * len(SPANS) + 5
ROW_FEATURES = 2 * STEPS + 2 * BEFORE + len(SPANS) + 9


class Scaled(NamedTuple):
    """Rows without their unit: a reading is level + noise * (usual + surprise)."""

    level: Tensor  # (R, 1): the last reading
    noise: Tensor  # (R, 1): the size of a typical surprise
    usual: Tensor  # (R, STEPS): a mean of the earlier days
    surprise: Tensor  # (R, DAYS, STEPS), 0 where unknown
    known: Tensor  # (R, DAYS, STEPS), 1 or 0


def same_weekday(period: Tensor) -> Tensor:
    """1 for the days that lie whole weeks back: (R, 2) → (R, DAYS)."""
    _, week = cycles(period)
    return (lags(period) % week == 0).float()


def span_means(device: torch.device) -> Tensor:
    """A matrix that averages over each of SPANS: (STEPS, spans)."""
    steps_back = BEFORE - torch.arange(STEPS, device=device)[:, None]
    spans = send(torch.tensor(SPANS), device)
    return ((steps_back > 0) & (steps_back <= spans)) / spans


def log_size(x: Tensor) -> Tensor:
    """Tells 0 from nearly 0: an exact repeat from a close one, a stuck sensor from a calm one."""
    return (x + 0.01).log() / 2


def scale(rows: Rows) -> Scaled:
    """Each row takes its level and its unit from its own past."""
    known = (~rows.readings.isnan()).float()
    readings = rows.readings.nan_to_num()
    mean = readings.sum((1, 2)) / known.sum((1, 2)).clamp(min=1)
    found, latest = (known[:, 0] * torch.arange(1, STEPS + 1, device=known.device)).max(1)
    level = readings[:, 0].gather(1, latest[:, None])
    level = level.where(found[:, None] > 0, mean[:, None])
    centred = (readings - level[..., None]) * known

    age = torch.arange(DAYS, device=known.device) / DAYS
    weight = same_weekday(rows.period).clamp(min=OTHER_WEEKDAY) * (age > 0) * (1 - 0.8 * age)
    usual = average(weight[:, None], centred, known)  # (R, 1, STEPS)
    surprise = (centred - usual) * known

    size = surprise.abs().sum(2)  # (R, DAYS)
    seen = known.sum(2)
    earlier = (weight * size).sum(1) / (weight * seen).sum(1).clamp(min=1e-3)
    today = size[:, 0] / seen[:, 0].clamp(min=1)
    jumps = centred[:, 0].diff().abs() * known[:, 0, 1:] * known[:, 0, :-1]
    noise = 0.6 * earlier + 0.3 * today + 0.1 * jumps.mean(1)
    noise = (noise + 1e-3 * mean.abs() + 1e-12)[:, None]  # a sensor may never move
    return Scaled(level, noise, usual[:, 0] / noise, surprise / noise[..., None], known)


def describe_days(rows: Rows, scaled: Scaled) -> Tensor:
    """How each day went, how like today it began, and which day it is: (R, DAYS, DAY_FEATURES)."""
    surprise = scaled.surprise
    known = scaled.known
    means = span_means(known.device)
    both = known * known[:, :1]
    gap = (surprise[:, :1] - surprise) * both  # today less each day
    overlap = both @ means  # (R, DAYS, spans)
    lean = gap @ means / (overlap + 1e-4)
    mismatch = (gap.abs() @ means + 1e-4) / (overlap + 1e-4)
    day, _ = cycles(rows.period)
    facts = [
        known[..., :BEFORE].mean(2),
        known[..., BEFORE:].mean(2),
        log_size(surprise[..., BEFORE:].abs().mean(2)),
        same_weekday(rows.period),
        (lags(rows.period) / day).log1p() / 2 - 1,
    ]
    features = [squash(surprise), squash(lean), log_size(mismatch), overlap, torch.stack(facts, 2)]
    return torch.cat(features, 2)


def describe_row(rows: Rows, scaled: Scaled) -> Tensor:
    """The usual day's shape, today's course, and what kind of series this is: (R, ROW_FEATURES)."""
    level, noise, usual, surprise, known = scaled
    today = (usual + surprise[:, 0]) * known[:, 0]
    movement = F.pad(today.diff().abs(), (1, 0)) @ span_means(known.device)
    middle = usual.mean(1, keepdim=True)
    swing = (usual - middle).abs().mean(1, keepdim=True) + 1
    zeros = (rows.readings[:, 1:4] == 0).float().mean((1, 2))  # of the last three days
    day, week = rows.period.split(1, dim=1)
    lead = rows.lead[:, None]
    features = [
        (usual - middle) / swing,
        squash(F.pad(usual.diff(), (1, 0))),
        squash(surprise[:, 0, :BEFORE]),
        1 - known[:, 0, :BEFORE],
        log_size(movement),
        squash(middle / swing),
        swing.log(),
        (level / noise).asinh() / 2,  # how far away 0 is
        (level / noise + middle).asinh() / 2,
        zeros[:, None],
        day.log1p() / 2 - 2,
        (day + week == 0).float(),
        (lead.clamp(min=0) / PATCH).log1p(),
        (lead < 0).float(),
    ]
    return torch.cat(features, 1)
