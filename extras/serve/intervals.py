"""Make an interval hold what it promises, by split conformal prediction.

The model forecasts earlier windows, whose outcome is known. One factor then stretches both sides
of every interval, so that the asked share of those outcomes would have lain inside.
"""

import math

import torch
from torch import Tensor

from data import Timeline
from extras.serve.models import Model, first_negative, floor

PAIRS = 16_000  # of window and sensor, to find the factor on
FEWEST_WINDOWS = 6  # however many sensors there are: all of them share a window's luck
FEWEST_OUTCOMES = 100
NARROWEST = 0.5  # else a network of mostly zeros would get points for intervals at its busy sensors
WIDEST = 10.0


def spread(windows: Tensor, sensors: int) -> Tensor:
    """Enough of the windows, at all times of day: equal gaps might hit the same hour each time."""
    count = max(PAIRS // sensors, FEWEST_WINDOWS)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    return windows[order[:count]].sort().values


class Calibration:
    def __init__(self, model: Model, timeline: Timeline, windows: Tensor, level: float) -> None:
        """No step after the targets of `windows` has any effect on the factor."""
        self.first_negative = first_negative(timeline)
        self.stretch = 1.0
        needed = torch.empty(0)
        if len(windows):
            windows = spread(windows, len(timeline.sensors))
            found = torch.cat(list(model.forecasts(timeline, windows, level, "calibrating")))
            target = timeline.future(timeline.send(windows), model.horizon).mT.cpu()
            needed = stretch_needed(found, target)
        self.outcomes = len(needed)
        self.enough = self.outcomes >= FEWEST_OUTCOMES
        if self.enough:
            rank = min(math.ceil((self.outcomes + 1) * level / 100), self.outcomes)
            self.stretch = float(needed.kthvalue(rank).values.clamp(NARROWEST, WIDEST))

    def apply(self, found: Tensor, now: Tensor) -> Tensor:
        """(B, 3, H, N) → the same, with its bounds stretched."""
        forecast, bounds = found.split([1, 2], dim=1)
        bounds = bounds + (self.stretch - 1) * (bounds - forecast)
        least = floor(self.first_negative, now).minimum(forecast)
        return torch.cat([forecast, bounds.maximum(least)], 1)

    def __str__(self) -> str:
        return f"its width calibrated on {self.outcomes:,} earlier readings (x {self.stretch:.2f})"


def stretch_needed(found: Tensor, target: Tensor) -> Tensor:
    """For each known target, the factor at which its interval just reaches it."""
    forecast, lower, upper = found.unbind(1)
    miss = target - forecast
    side = torch.where(miss > 0, upper - forecast, forecast - lower)
    needed = torch.where(miss == 0, 0.0, miss.abs() / side.abs())
    return needed[~target.isnan()]


def held(found: Tensor, target: Tensor) -> Tensor:
    """Which targets lie in their interval, bounds included: (B, 3, H, N), (B, H, N) → (B, H, N)."""
    return (found[:, 1] <= target) & (target <= found[:, 2])
