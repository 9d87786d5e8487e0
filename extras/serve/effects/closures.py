"""A flag or a holiday under which a sensor counts next to nothing.

No factor can be taken out of a 0. So a model is shown the usual readings in a closure's place, and
the closure lasts exactly as long as its flag.
"""

from collections.abc import Iterator

import numpy as np

from extras.portable.periods import Period
from extras.serve.effects.covariates import NEIGHBOURS
from extras.serve.effects.known import Known
from extras.serve.effects.usual import cycle_of, median_of, usual_course

_UNDER_A_FLAG = 0.2  # of the usual readings; less is a closure
_ON_A_HOLIDAY = 0.02  # a quiet Christmas is none
_FEWEST_STEPS = 2
_MOST_LEVELS = 24  # of a flag, once it is averaged over steps
_LEAST_MISSED = 30  # in counts: so few may stay away by chance
_MOST_IDLE = 0.1  # of its other steps; a sensor that is often as quiet is so by chance


def _causes(known: Known, steps: int) -> Iterator[tuple[str, np.ndarray, float]]:
    """What may close a sensor: its name, when it holds, (T, 1 or N), and the share that it leaves."""
    if known.holidays and known.times is not None:
        yield "holidays", known.is_holiday()[:, None], _ON_A_HOLIDAY
        dates, day = np.unique(known.times.astype("datetime64[D]"), return_inverse=True)
        names = np.array([known.holidays.get(date, "") for date in dates.tolist()])
        seen, often = np.unique(names[: day[steps - 1] + 1], return_counts=True)
        for name in filter(None, seen[often > 1]):  # once, the counter may have failed
            yield str(name), (names == name)[day, None], _ON_A_HOLIDAY
    for name, column in known.covariates.items():
        levels = np.unique(column[np.isfinite(column)])
        whole = levels[levels % 1 == 0]  # a step in which the flag changes lies between the two
        if len(whole) == 2 and np.ptp(whole) == np.ptp(levels) and len(levels) <= _MOST_LEVELS:
            yield name, column == whole[1], _UNDER_A_FLAG
            yield name, column == whole[0], _UNDER_A_FLAG  # the flag may say that it is open


def find_closures(
    values: np.ndarray, known: Known, period: Period
) -> tuple[np.ndarray, dict[str, str]]:
    """The share of each reading that a closure leaves, else NaN: (T, N). And each cause in words."""
    steps, sensors = values.shape
    shares = np.full((known.steps, sensors), np.nan, np.float32)
    found = {}
    means = np.nansum(values, 0) / np.isfinite(values).sum(0).clip(1)
    for name, holds, most in _causes(known, steps):
        holds = holds & np.isnan(shares)
        during = holds[:steps] & np.isfinite(values)
        is_low = np.sum(values, 0, where=during) < means * during.sum(0)  # spares most the rest
        for sensor in np.flatnonzero(is_low & ~(values < 0).any(0)):
            share = _share(values[:, sensor], holds[:steps, sensor], cycle_of(period, steps), most)
            shares[holds[:, sensor], sensor] = share
        closed = holds & ~np.isnan(shares)
        if closed.any():
            count = closed.any(0).sum()
            where = f" at {count:,} of {sensors:,} sensors" if count < sensors else ""
            found[name] = f"{name}: {100 * (shares[closed].mean() - 1):+.0f} %{where}"
    return shares, found


def _share(readings: np.ndarray, holds: np.ndarray, cycle: int, most: float) -> float:
    """Of the usual, what one sensor reads where `holds`; NaN unless that shows a closure."""
    usual = usual_course(np.where(holds, np.nan, readings)[:, None], cycle)[:, 0]
    compared = np.isfinite(readings + usual)
    during = compared & holds
    otherwise = compared & ~holds
    expected = usual[during].sum()
    is_count = not (readings[compared] % 1).any()
    is_sure = during.sum() >= _FEWEST_STEPS and expected > _LEAST_MISSED * is_count
    idle = usual[otherwise & (readings < most * usual)].sum()
    is_steady = idle <= _MOST_IDLE * usual[otherwise].sum()
    is_closed = is_sure and is_steady and readings[during].sum() < most * expected
    return readings[during].sum() / expected if is_closed else np.nan


def closed_now(values: np.ndarray, known: Known, period: Period) -> list[int]:
    """The sensors whose last step lies in a closure."""
    shares, _ = find_closures(values, known, period)
    return np.flatnonzero(~np.isnan(shares[len(values) - 1])).tolist()


def as_if_open(values: np.ndarray, closed: np.ndarray, cycle: int) -> np.ndarray:
    """Each closed step gets the median of the same one in the cycles before."""
    back = NEIGHBOURS * cycle
    padded = np.pad(np.where(closed, np.nan, values), [(back, 0), (0, 0)], constant_values=np.nan)
    for step in np.flatnonzero(closed.any(1)):
        usual = median_of(padded[step : step + back : cycle])
        padded[back + step, closed[step]] = usual[closed[step]]
    return padded[back:]
