"""The (window, sensor) pairs that every contender forecasts, and the forecasts kept on disk."""

import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data import Timeline
from harness.disk import write

DRAWS_A_PAIR = 16  # with so many draws, enough remain once the repeats are dropped


class Pairs(NamedTuple):
    now: Tensor  # (pairs,) the first step to forecast
    sensor: Tensor  # (pairs,)

    def part(self, start: int, stop: int) -> "Pairs":
        return Pairs(self.now[start:stop], self.sensor[start:stop])

    def past(self, timeline: Timeline, offsets: Tensor) -> Tensor:
        """(K,) or (pairs, K) offsets from `now` → (pairs, K) readings."""
        return timeline.past(self.now, torch.atleast_2d(offsets), self.sensor[:, None])[:, 0]

    def future(self, timeline: Timeline, horizon: int) -> Tensor:
        return timeline.future(self.now, horizon, self.sensor[:, None])[:, 0]  # (pairs, H)


class Entry(NamedTuple):
    """One contender's forecasts for the sample's first pairs. A time not measured is NaN."""

    forecasts: np.ndarray  # (pairs, H, 1), or with the lower and the upper bound (pairs, H, 3)
    training_seconds: float
    forecasts_a_second: float
    kept: bool = False  # read from disk, with the times of the run that computed it


def draw(windows: Tensor, sensors: int, count: int, seed: int) -> Pairs:
    """Up to `count` different pairs. A larger sample begins with a smaller one of its seed."""
    draws = np.random.default_rng(seed).integers(len(windows) * sensors, size=DRAWS_A_PAIR * count)
    _, first = np.unique(draws, return_index=True)
    chosen = torch.from_numpy(draws[np.sort(first)][:count])
    return Pairs(windows[chosen // sensors], chosen % sensors)


def timed(forecast: Callable[[], np.ndarray], training_seconds: float = 0.0) -> Entry:
    begun = time.perf_counter()
    forecasts = forecast()
    return Entry(forecasts, training_seconds, len(forecasts) / (time.perf_counter() - begun))


def keep(path: Path, compute: Callable[[], Entry]) -> Entry:
    """Compute an entry once. The file's name must hold a digest of all that it depends on."""
    try:
        with np.load(path) as stored:
            training_seconds, forecasts_a_second = stored["times"].tolist()
            return Entry(stored["forecasts"], training_seconds, forecasts_a_second, kept=True)
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        pass  # absent or damaged
    entry = compute()
    times = [entry.training_seconds, entry.forecasts_a_second]
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path, lambda file: np.savez(file, forecasts=entry.forecasts, times=times))
    return entry
