"""Make an interval hold what it promises, by split conformal prediction.

The model forecasts earlier windows, whose outcome is known. One factor then stretches both sides
of every interval, so that the asked share of those outcomes would have lain inside.
Forecasts of 0 get a factor of their own: they are so often exact that they would narrow the rest.
"""

import math

import torch
from torch import Tensor

from data import Timeline
from extras.serve.adjusted import Adjusted
from extras.serve.models import Model, first_negative, floor

FEWEST_WINDOWS = 6  # however many sensors there are: all of them share a window's luck
FEWEST_OUTCOMES = 100
NARROWEST = 0.5  # where most readings are 0, even a point would hold enough of them
WIDEST = 10.0


def spread(windows: Tensor, count: int, seed: int = 0) -> Tensor:
    """Some of the windows, at all times of day: equal gaps might hit the same hour each time."""
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(seed))
    return windows[order[: max(count, FEWEST_WINDOWS)]].sort().values


class Calibration:
    """From `windows`, or as many of them as have about so many `readings` as targets.

    With a `block`, the intervals are those of sums over so many steps.
    """

    def __init__(
        self,
        model: Model | Adjusted,
        timeline: Timeline,
        windows: Tensor,
        level: float,
        readings: int,
        block: int = 1,
    ) -> None:
        self.first_negative = first_negative(timeline)
        self.outcomes = 0
        self.stretch = 1.0
        self.stretch_at_zero = 1.0
        if len(windows):
            windows = spread(windows, readings // (model.horizon * len(timeline.sensors)))
            found = torch.cat(list(model.forecasts(timeline, windows, level, "calibrating")))
            target = timeline.future(timeline.send(windows), model.horizon).mT.cpu()
            if block > 1:
                found, target = (x.unfold(-2, block, block).sum(-1) for x in (found, target))
            narrowest = NARROWEST / math.sqrt(block)  # the steps' errors cancel in part
            needed = stretch_needed(found, target)  # (B, H, N)
            known = ~target.isnan()
            zero = found[:, 0] == 0
            self.outcomes = int(known.sum())
            self.stretch = stretch_for(level, needed[known & ~zero], narrowest)
            self.stretch_at_zero = stretch_for(level, needed[known & zero], narrowest)
        self.enough = self.outcomes >= FEWEST_OUTCOMES

    def apply(self, found: Tensor, now: Tensor) -> Tensor:
        """(B, 3, H, N) → the same, with its bounds stretched."""
        forecast, bounds = found.split([1, 2], dim=1)
        stretch = torch.where(forecast == 0, self.stretch_at_zero, self.stretch)
        bounds = bounds + (stretch - 1) * (bounds - forecast)
        least = floor(self.first_negative, now).minimum(forecast)
        return torch.cat([forecast, bounds.maximum(least)], 1)

    def __str__(self) -> str:
        return f"its width calibrated on {self.outcomes:,} earlier readings (x {self.stretch:.2f})"


def stretch_for(level: float, needed: Tensor, narrowest: float = NARROWEST) -> float:
    if len(needed) < FEWEST_OUTCOMES:
        return 1.0
    rank = min(math.ceil((len(needed) + 1) * level / 100), len(needed))
    return float(needed.kthvalue(rank).values.clamp(narrowest, WIDEST))


def stretch_needed(found: Tensor, target: Tensor) -> Tensor:
    """For each target, the factor at which its interval just reaches it."""
    forecast, lower, upper = found.unbind(1)
    miss = target - forecast
    side = torch.where(miss > 0, upper - forecast, forecast - lower)
    return torch.where(miss == 0, 0.0, miss.abs() / side.abs())


def held(found: Tensor, target: Tensor) -> Tensor:
    """Which targets lie in their interval, bounds included: (B, 3, H, N), (B, H, N) → (B, H, N)."""
    return (found[:, 1] <= target) & (target <= found[:, 2])
