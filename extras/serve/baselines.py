"""Two forecasts that need no model. One that cannot beat them on some data is of no use there."""

import torch
from torch import Tensor

from data import Timeline
from extras.portable.periods import Period

WEEKS = 4  # in the weekly median
STEPS_AT_ONCE = 1024  # so that the whole series is never copied


def sensor_means(timeline: Timeline, steps: int) -> Tensor:
    """Each sensor's mean over the first `steps` steps, or else the network's: (N,)."""
    blocks = timeline.values[:steps].split(STEPS_AT_ONCE)
    sums = torch.stack([block.nansum(0) for block in blocks]).sum(0)
    counts = torch.stack([block.isfinite().sum(0) for block in blocks]).sum(0)
    return torch.where(counts > 0, sums / counts, sums.sum() / counts.sum().clamp(1))


class Baselines:
    """`now` is (B,), and `sensors` is (B, n), or None for all N."""

    def __init__(
        self, timeline: Timeline, period: Period, input_len: int, horizon: int, train_steps: int
    ) -> None:
        self.horizon = horizon
        self.cycle = period.week or period.day
        # Two inputs, since one may be lost whole.
        self.recent = torch.arange(-2 * input_len, 0, device=timeline.device)
        self.means = sensor_means(timeline, train_steps)

    def last_value(self, timeline: Timeline, now: Tensor, sensors: Tensor | None = None) -> Tensor:
        """The latest reading, held; without a recent one, the training mean. → (B, n, H)."""
        readings = timeline.past(now, self.recent[None], sensors)  # (B, n, 2T)
        position = torch.arange(len(self.recent), device=now.device)
        latest = (position * readings.isfinite()).amax(-1, keepdim=True)
        last = readings.gather(-1, latest)  # (B, n, 1)
        means = self.means if sensors is None else self.means[sensors]
        return torch.where(last.isnan(), means[..., None], last).expand(-1, -1, self.horizon)

    def weekly_median(
        self, timeline: Timeline, now: Tensor, sensors: Tensor | None = None
    ) -> Tensor:
        """The median of the same step in the last four weeks, or else the last value."""
        last = self.last_value(timeline, now, sensors)
        if not self.cycle:
            return last
        ahead = torch.arange(self.horizon, device=now.device)[:, None]
        weeks = torch.arange(1, WEEKS + 1, device=now.device)
        offsets = ahead % self.cycle - weeks * self.cycle  # (H, WEEKS)
        earlier = timeline.past(now, offsets[None], sensors)  # (B, n, H, WEEKS)
        # Of two middle readings torch takes the lower, so the upper comes from the negated ones.
        median = (earlier.nanmedian(-1).values - (-earlier).nanmedian(-1).values) / 2
        return torch.where(median.isnan(), last, median)
