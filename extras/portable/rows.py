"""A row is one sensor at one moment: the same steps today and on earlier days."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from data import Timeline

PATCH = 12  # the steps that are hidden and restored at a time
BEFORE = 24  # the steps before `now` that each day shows
STEPS = BEFORE + PATCH
RECENT_DAYS = 11
EARLIER_WEEKS = 7
DAYS = 1 + RECENT_DAYS + EARLIER_WEEKS + 1  # today comes first, and a year ago last
WEEKS_A_YEAR = 52


class Rows(NamedTuple):
    readings: Tensor  # (R, DAYS, STEPS) in original units, NaN where missing or hidden
    period: Tensor  # (R, 2): the steps of a day and of a week, 0 if there is none
    lead: Tensor  # (R,): the hidden patch starts so many steps after `now`

    def pick(self, numbers: Tensor) -> "Rows":
        """A copy of some rows."""
        return Rows(*(field[numbers] for field in self))


def cycles(period: Tensor) -> tuple[Tensor, Tensor]:
    """The short and the long cycle, each (..., 1). A week stands in for a day, a patch for both."""
    day, week = period.split(1, dim=-1)
    long = week.where(week > 0, 7 * day)
    long = long.where(long > 0, PATCH)
    return day.where(day > 0, long), long


def lags(period: Tensor) -> Tensor:
    """How many steps back each day lies: (..., 2) → (..., DAYS)."""
    short, long = cycles(period)
    days = short * torch.arange(RECENT_DAYS + 1, device=period.device)
    whole_weeks = (days / long).round().long() * long
    apart = (days - whole_weeks).abs() * 50 > short  # in steps of 7 minutes, 7 days miss a week
    days = days.where(apart, whole_weeks)
    covered = RECENT_DAYS * short // long
    weeks = long * (covered + torch.arange(1, EARLIER_WEEKS + 1, device=period.device))
    return torch.cat([days, weeks, WEEKS_A_YEAR * long], dim=-1)


def reach(period: Sequence[int]) -> int:
    """How far back a row reads, but for the day a year ago: few records are so long."""
    return int(lags(torch.tensor(period, device="cpu"))[-2]) + BEFORE


def offsets(period: Tensor, lead: Tensor) -> Tensor:
    """Each reading's distance from `now`: (2,), (B,) → (B, DAYS, STEPS)."""
    before = torch.arange(-BEFORE, 0, device=lead.device).expand(len(lead), -1)
    patch = lead[:, None] + torch.arange(PATCH, device=lead.device)
    return torch.cat([before, patch], dim=1)[:, None] - lags(period)[:, None]


def read_rows(
    timeline: Timeline,
    now: Tensor,
    period: Tensor,
    lead: Tensor,
    sensors: Tensor | None = None,
    dark: Tensor | None = None,
) -> Rows:
    """A row for each of B moments and N sensors. Where `dark`, (B, N), the last patch is hidden."""
    distance = offsets(period, lead)
    readings = timeline.past(now, distance, sensors)  # (B, N, DAYS, STEPS)
    if dark is not None:
        last_patch = distance[:, None] >= -PATCH
        readings = readings.masked_fill(dark[..., None, None] & last_patch, math.nan)
    lead = lead[:, None].expand(readings.shape[:2]).flatten()
    return Rows(readings.flatten(0, 1), period.expand(len(lead), 2), lead)
