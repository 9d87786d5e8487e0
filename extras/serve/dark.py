"""--dark: how a model fares when sensors have just stopped reporting."""

import math

import numpy as np
import torch
from torch import Tensor

from data import Timeline, UserError


class DarkTimeline(Timeline):
    """Withholds from each window the last `steps` readings of some sensors. Targets stay whole."""

    def __init__(self, whole: Timeline, share: float, steps: int, seed: int) -> None:
        vars(self).update(vars(whole))  # the readings are shared, not copied
        self.whole = whole
        self.count = round(share * len(whole.sensors))
        if share > 1 or self.count < 1:
            cause = f"--dark {share:g} is no share of {len(whole.sensors):,} sensors"
            raise UserError(f"{cause}: write a number from {1 / len(whole.sensors):.2g} to 1")
        self.steps = steps
        self.seed = seed

    def dark(self, now: Tensor) -> Tensor:
        """(B,) → (B, N). A window's draw depends on the seed and on that window alone."""
        draws = [np.random.default_rng([self.seed, step]) for step in now.tolist()]
        ranks = [draw.permutation(len(self.sensors)) for draw in draws]
        return self.send(torch.from_numpy(np.stack(ranks) < self.count))

    def past(self, now: Tensor, offsets: Tensor, sensors: Tensor | None = None) -> Tensor:
        readings = self.whole.past(now, offsets, sensors)  # (B, n, ...)
        dark = self.dark(now)
        if sensors is not None:
            dark = dark.take_along_dim(sensors, dim=1)
        tail = [1] * (offsets.ndim - 1)
        withheld = dark.view(*dark.shape, *tail) & (offsets[:, None] >= -self.steps)
        return readings.masked_fill_(withheld, math.nan)

    def future(self, now: Tensor, horizon: int, sensors: Tensor | None = None) -> Tensor:
        return self.whole.future(now, horizon, sensors)
