"""Readings that a counter got wrong, and steps that it never records. For --predict alone."""

import calendar
from collections.abc import Container
from dataclasses import replace

import numpy as np

from data import DAY, Series
from extras.portable.periods import Period
from extras.serve.effects.fit import weekday_of
from extras.serve.inputs import listed, time_of
from harness.messages import say

LATEST = 4096  # steps that are searched for spikes, at least
FEWEST = 24
LATELY_WILD = 3  # times the readings' range beyond it, for a reading of the last two days,
EVER_WILD = 30  # and for an older one
SMALLEST_BURST = 30  # a few people at a quiet stop are no fault
STUCK = 12.0  # -log of the chance that a working sensor repeats itself for so long
CYCLES = 4  # with which the latest steps are compared
WEEK = 7 * DAY
WEEKS_SEEN = 12
RARELY_CLOSED = 0.04  # of the week, an hour a day: a sensor may lack fewer steps by chance


def without_faults(series: Series, period: Period, closed: Container[int] = ()) -> Series:
    """A copy in which spikes and stuck readings are missing. Each gets a note.

    The sensors at the places `closed` are known to be so, and are not stuck.
    """
    values = series.values.copy()
    latest = values[-max(WEEKS_SEEN * period.week, LATEST) :]
    first = len(values) - len(latest)
    lately = max(2 * period.day, FEWEST)
    spikes = []
    stuck = []
    at_zero = []
    for sensor, (name, column) in enumerate(zip(series.ids, latest.T, strict=True)):
        for step in _spikes(column, lately):
            spikes.append(f"{column[step]:,.7g} of {name} at {time_of(series, first + step)}")
            column[step] = np.nan
        start = _stuck_since(column, period)
        if start is None or sensor in closed:
            continue
        since = f"since {time_of(series, first + start)}"
        if column[start]:
            stuck.append(f"{name} at {column[start]:,.7g} {since}")
            column[start:] = np.nan
        else:
            at_zero.append(f"{name} {since}")
    kept = "(--as-is keeps them)"
    if spikes:
        say(f"note: left out as spikes, far from all other readings: {listed(spikes)} {kept}")
    if stuck:
        say(f"note: left out as stuck: the readings of {listed(stuck)} {kept}")
    if at_zero:
        remedy = "If the counter has failed, --missing 0 forecasts the usual traffic"
        say(f"note: stuck at 0, and taken to be closed: {listed(at_zero)}. {remedy}")
    return replace(series, values=values) if spikes or stuck else series


def _spikes(column: np.ndarray, lately: int) -> np.ndarray:
    ordered = np.sort(column[np.isfinite(column)])
    if len(ordered) < FEWEST:
        return np.empty(0, int)
    few = max(len(ordered) // 500, 3)
    low = ordered[few]
    high = ordered[-1 - few]
    beyond = np.maximum(column - high, low - column) * (column != 0)  # a 0 may be a closure
    limit = np.full(len(column), EVER_WILD * (high - low))
    limit[-lately:] = LATELY_WILD * (high - low)
    least = 0 if (ordered % 1).any() else SMALLEST_BURST
    return np.flatnonzero(beyond > limit.clip(max(least, 0.5 * abs(high), 1e-30)))


def _stuck_since(column: np.ndarray, period: Period) -> int | None:
    """Where the last reading began to repeat, if at those times the sensor usually moves."""
    there = np.flatnonzero(np.isfinite(column))
    if len(there) < FEWEST:
        return None
    others = np.flatnonzero(column[there] != column[there[-1]])
    if not len(others):
        return None
    run = there[others[-1] + 1 :]
    if len(run) < max(period.day // 12, 3):  # two hours: a speed may well hold for one
        return None
    start = int(run[0])
    cycle = period.week if 0 < 2 * period.week <= start else period.day or 1
    cycles_back = -(-(len(column) - start) // cycle) + np.arange(CYCLES)
    earlier = run[1:] - cycle * cycles_back[:, None]
    earlier = earlier[earlier > 0]
    changes = column[earlier] - column[earlier - 1]
    compared = np.isfinite(changes).sum()
    chance = ((changes == 0).sum() + 1) / (compared + 2)  # of one repeat
    if compared >= CYCLES * 2 and not (changes == 0).any():  # large steps hardly ever come to 0
        finest = np.diff(np.unique(column[there])).min()
        chance = min(chance, finest / (2 * np.nanmedian(abs(changes))))
    surprise = -np.log(chance) * min(len(run) - 1, compared)
    full = column[start] >= np.nanmax(column) and (column[:start] == column[start]).sum() >= 6
    return start if surprise > STUCK and chance < 0.7 and not full else None


def never_recorded(series: Series, times: np.ndarray) -> np.ndarray:
    """Which of `times` fall where, week after week, a sensor has no reading: (H, N)."""
    assert series.times is not None
    empty = np.zeros((len(times), len(series.ids)), bool)
    if WEEK % series.interval:
        return empty
    week = WEEK // series.interval

    def slots(moments: np.ndarray) -> np.ndarray:
        return moments.astype(np.int64) % WEEK // series.interval

    there = np.isfinite(series.values[-WEEKS_SEEN * week :])
    seen = np.zeros((week, len(series.ids)), int)
    np.add.at(seen, slots(series.times[-len(there) :]), there)
    weeks = (len(there) - there.argmax(0)) / week  # since each sensor began
    regular = (weeks > 2.5) & (seen.sum(0) >= 0.8 * weeks * (seen > 0).sum(0)) & there.any(0)
    unseen = (seen == 0) & regular
    empty = unseen[slots(times)] & (unseen.mean(0) >= RARELY_CLOSED)
    if empty.any():
        some = empty.any(0)
        whose = "no sensor" if some.all() else f"none of {listed(np.array(series.ids)[some])}"
        recorded = _weekdays(series.times[-len(there) :][there[:, some].any(1)])
        lacking = _weekdays(times[empty.any(1)]) - recorded
        when = f"on a {_named(lacking)}" if lacking else "at some times of the week"
        cause = f"in the last {weeks.max():.0f} weeks, {whose} has had a reading {when}"
        say(f"note: {cause}, so those steps are left empty (--as-is forecasts them)")
    return empty


def note_unseen_days(series: Series, times: np.ndarray) -> None:
    """A workday stands in for another, but not for a day of the weekend."""
    assert series.times is not None
    seen = _weekdays(series.times[np.isfinite(series.values).any(1)])
    if min(seen) < calendar.SATURDAY:
        seen |= set(range(calendar.SATURDAY))
    if unseen := _weekdays(times) - seen:
        kind = "weekend" if min(unseen) >= calendar.SATURDAY else "workday"
        cause = f"the readings hold no {_named(unseen)}, so the {kind} is forecast like other days"
        say(f"note: {cause}: give --data a week or more")


def _weekdays(times: np.ndarray) -> set[int]:
    return set(np.unique(weekday_of(times)).tolist())


def _named(weekdays: set[int]) -> str:
    return " or ".join(calendar.day_name[day] for day in sorted(weekdays))
