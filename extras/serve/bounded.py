"""The numbers of a forecast, which output.py writes and picture.py draws."""

from dataclasses import dataclass, field

import numpy as np

from data import Series


@dataclass
class Bounded(Series):
    lower: np.ndarray | None = None  # the interval, if a level was asked for
    upper: np.ndarray | None = None
    stamps: list[str] = field(default_factory=list)  # `times` as text, with their offsets from UTC
    # The lower and the upper bound for each level. `lower` and `upper` are those of the first.
    intervals: dict[float, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    actual: np.ndarray | None = None  # with `at`, what followed: NaN where that is unknown
