"""What kind of number each sensor reports: a running total, one with a ceiling, a high level."""

import numpy as np

from data import UserError
from extras.serve.inputs import listed
from harness.messages import say

LATEST = 4096  # steps that are looked at
FEWEST = 24
HIGH = 20  # a level so many times the readings' range hides their shape from the encoders
PERCENTAGES = (1, 100)  # ceilings that hold for all sensors, once one has reached them


class Kinds:
    """Measured on `values`, (steps, N). Each attribute is (N,)."""

    def __init__(self, values: np.ndarray, ids: list[str], ceiling: float, as_is: bool) -> None:
        self.running = np.zeros(len(ids), bool)
        self.ceiling = np.full(len(ids), ceiling or np.inf, np.float32)
        self.base = np.zeros(len(ids), np.float32)  # taken off before the encoders read them
        if ceiling and not np.fmin.reduce(values, axis=None) < ceiling:
            raise UserError(f"--ceiling {ceiling:g} is not above any reading: raise it")
        if as_is:
            return
        latest = values[-LATEST:]
        for sensor, column in enumerate(latest.T):
            readings = column[np.isfinite(column)]
            if len(readings) < FEWEST:
                continue
            self.running[sensor] = _never_falls(readings)
            if not self.running[sensor]:
                self.base[sensor] = _base(readings)
                self.ceiling[sensor] = ceiling or _ceiling(readings)
        for shared in () if ceiling else PERCENTAGES:
            if _ends_at(latest, shared):
                self.ceiling = self.ceiling.clip(max=shared)
        if self.running.any():
            cause = f"{listed(np.array(ids)[self.running])} never fall, as running totals"
            say(f"note: the readings of {cause}, so neither does their forecast (see --as-is)")
        if PERCENTAGES[-1] in self.ceiling and not ceiling:
            say(f"ceiling: {PERCENTAGES[-1]}, where the readings often stand (see --ceiling)")


def _never_falls(readings: np.ndarray) -> bool:
    """But for a rare reset of the counter. One that is reset each day is a cycle like any other."""
    changes = np.diff(readings)
    rises = (changes > 0).sum()
    falls = changes < 0
    resets = falls & (readings[1:] < 0.5 * readings[:-1])
    return rises >= FEWEST / 2 and (falls & ~resets).sum() <= rises / 200 and resets.sum() <= 1


def _ends_at(values: np.ndarray, top: float) -> bool:
    """A count may reach 100 once by chance. A fraction does not, nor does a count again and again."""
    if np.fmax.reduce(values, axis=None) != top:
        return False
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return len(levels) >= 10 and bool((levels % 1).any() or counts[-1] >= 3)


def _base(readings: np.ndarray) -> float:
    low, high = np.quantile(readings, [0.005, 0.995])
    if not 0 < HIGH * (high - low) < low:
        return 0.0
    return float(np.floor(low - (high - low)))


def _ceiling(readings: np.ndarray) -> float:
    """The highest reading, if readings pile up there, again and again."""
    levels, counts = np.unique(readings, return_counts=True)
    visits = (np.diff((readings == levels[-1]).astype(int), prepend=0) == 1).sum()
    often = counts[-1] >= max(len(readings) / 50, 6) and visits >= 3
    piles_up = len(levels) >= 10 and counts[-1] >= 2.5 * counts[-6:-1].mean()
    return float(levels[-1]) if often and piles_up else np.inf
