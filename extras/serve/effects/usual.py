"""What a step usually reads: the same step in the cycles around it."""

import numpy as np
import torch

from extras.portable.periods import Period
from extras.serve.effects.covariates import NEIGHBOURS


def cycle_of(period: Period, steps: int) -> int:
    week = period.week if steps >= 3 * period.week else 0
    return week or period.day or 1


def median_of(x: np.ndarray) -> np.ndarray:
    """Along the first axis, of what is not NaN. Of two middle numbers torch takes the lower."""
    tensor = torch.from_numpy(x)
    return ((tensor.nanmedian(0).values - (-tensor).nanmedian(0).values) / 2).numpy()


def usual_course(logs: np.ndarray, cycle: int) -> np.ndarray:
    """The median of the same step in the cycles on either side."""
    padded = np.pad(logs, [(NEIGHBOURS * cycle,) * 2, (0, 0)], constant_values=np.nan)
    starts = [n * cycle for n in range(2 * NEIGHBOURS + 1) if n != NEIGHBOURS]
    return median_of(np.stack([padded[start : start + len(logs)] for start in starts]))
