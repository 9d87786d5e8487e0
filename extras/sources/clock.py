"""A calendar without dates: the time of day and the weekday, as the field stores them in channels."""

import numpy as np

from data import DAY, DataArgs, Series
from harness.messages import say

_EVEN = 0.9  # the least share of steps that are one interval long; nights may be cut out


def take_clock(series: Series, array: np.ndarray, cfg: DataArgs, part: str = "channel") -> None:
    """Give the series the calendar in (steps, sensors, channels), if any is there."""
    first = np.array(array[:, 0], float)  # (steps, channels)
    is_shared = (first == array[:, -1]).all(axis=0) & np.isfinite(first).all(axis=0)
    shared = {n: first[:, n] for n in np.flatnonzero(is_shared) if first[:, n].min() >= 0}
    clocks = {n: _seconds_of_day(numbers) for n, numbers in shared.items()}
    time = next((n for n, seconds in clocks.items() if _interval(seconds)), None)
    if time is None:
        return
    seconds = clocks[time]
    series.interval = series.interval or _interval(seconds)
    series.clock = seconds
    found = f"{part} {time} gives the time of day"
    for n, numbers in shared.items():
        weekdays = _weekdays(numbers, seconds)
        if n != time and weekdays is not None:
            series.clock = seconds + DAY * weekdays
            found += f", and {part} {n} the weekday"
            break
    say(f"note: {found} (--start-time {'takes its place' if cfg.start else 'overrules this'})")


def _seconds_of_day(numbers: np.ndarray) -> np.ndarray:
    """From shares of a day, or from slots that count from 0 and begin again at midnight."""
    if numbers.max() < 1:
        return np.round(DAY * numbers).astype(np.int64)
    slots = numbers.max() + 1
    are_slots = slots >= 12 and (np.diff(numbers) == 1 - slots).any()  # fewer may be weekdays
    return np.round(DAY * numbers / slots * are_slots).astype(np.int64)


def _interval(seconds: np.ndarray) -> int:
    """The even step of such a clock; 0 if it has none."""
    gaps = np.diff(seconds) % DAY
    usual = int(np.median(gaps)) if len(gaps) > 1 else 0
    return usual if usual and DAY % usual == 0 and (gaps == usual).mean() >= _EVEN else 0


def _weekdays(numbers: np.ndarray, seconds: np.ndarray) -> np.ndarray | None:
    """From sevenths of a week, or from the days' numbers. They change at midnight, and only then."""
    days = 7 * numbers if numbers.max() < 1 else numbers
    whole = np.round(days).astype(np.int64)
    is_midnight = np.diff(seconds) < 0
    if whole.max() > 7 or not np.allclose(days, whole, atol=0.01):
        return None
    return whole % 7 if np.array_equal(np.diff(whole) != 0, is_midnight) else None
