"""Each step's time of day and weekday."""

import math
from typing import Any

import numpy as np

from harness.data_flags import DAY

MONDAY = "2024-01-01T00:00:00"  # the start of some week
MOST_SLOTS = 24 * 60  # steps of under a minute share a slot


def calendar(series: Any) -> tuple[int, int, np.ndarray]:
    """The slots in a day, the weekdays in a week, and each step's two: (steps, 2).

    We invent no calendar: no weekday without dates, and no time of day without an interval.
    What is unknown has a count of 0.
    """
    slots = min(math.ceil(DAY / series.interval), MOST_SLOTS) if series.interval else 0
    if series.times is None:
        weekdays = 0
        seconds = series.interval * np.arange(len(series.values))
    else:
        weekdays = 7
        seconds = (series.times - np.datetime64(MONDAY)).astype(np.int64)
    slot = seconds % DAY * slots // DAY
    weekday = seconds // DAY % max(weekdays, 1)
    return slots, weekdays, np.stack([slot, weekday], 1)
