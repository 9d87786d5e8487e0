"""Where the latest readings depart from the weeks before, in ways that mislead the models.

An unfinished last row and a lone day off are hidden. A new level and steady growth become a factor,
which is taken out of the past and put into the future. For --predict alone.
"""

from dataclasses import dataclass

import numpy as np

from data import DAY, Series
from extras.portable.periods import Period
from extras.serve.effects.fit import weekday_of
from extras.serve.effects.usual import median_of
from extras.serve.inputs import listed, time_of
from harness.messages import say

WEEKS = 20  # that are looked at
CYCLES = 4  # a step is set beside the same one in so many earlier weeks or days
UNFINISHED = 0.75  # a last row below this share of the usual,
SURE = 6  # and by so many times the usual scatter
SMALLEST_SHIFT = np.log(1.35)
SHIFT_DAYS = range(3, 29)  # how long a new level has lasted
LASTING = 5  # days; before, it may be a long weekend
SETTLED = 14  # days; then the models know the new level, for the next day or two
FEWEST_A_DAY = 50  # fewer counts show no level
DAYS_BEFORE_SHIFT = 14
GROWTH_WEEKS = range(6, 11)  # a line is laid through as many as there are
STEADY = 12  # standard errors of its slope
DAMPING = 0.99  # of growth, each week


@dataclass
class Course:
    hidden: np.ndarray  # (latest steps, N)
    factor: np.ndarray | None = None  # (steps and horizon, N)


def find_course(series: Series, period: Period, horizon: int, holiday: np.ndarray) -> Course:
    """`series` holds plain readings, and `holiday` says which of its steps are on one."""
    values = series.values[-WEEKS * (period.week or period.day or 7) :]
    values = np.where((values < 0).any(0), np.nan, values)  # all of this is about shares
    course = Course(np.zeros(values.shape, bool))
    if not period.week:
        return course
    if not holiday[-1] and (share := _unfinished(values, period)):
        course.hidden[-1] = True
        last = time_of(series, len(series.values) - 1)
        cause = f"the last row, {last}, has {share:.0%} of its usual size"
        remedy = f"--at {last} forecasts it too" if series.times is not None else "it stays a step"
        say(f"note: {cause}, and is left out as unfinished ({remedy}; --as-is keeps it)")
    elif series.times is not None and period.day * series.interval == DAY:
        dates = series.times[-len(values) :].astype("datetime64[D]")
        day_off = _day_off(values, dates, period)
        if day_off.any() and not holiday[-len(values) :][day_off].any():
            course.hidden[day_off] = True
            cause = f"{dates[day_off][0].item():%A %Y-%m-%d} went like a Sunday"
            say(f"note: {cause}, and is left out as a day off (see --holidays; --as-is keeps it)")

    day = period.day or 1
    far = 2 * horizon >= day  # for the next hours, the models follow the latest level anyway
    if far and period.week % day == 0 and len(values) >= 3 * period.week:
        levels = _daily_levels(np.where(course.hidden, np.nan, values), day, period.week // day)
        _follow_levels(course, levels, series, period, horizon)
    return course


def _earlier(values: np.ndarray, cycle: int) -> np.ndarray:
    """For each step, the median of the same one in the cycles before."""
    padded = np.pad(values, [(CYCLES * cycle, 0), (0, 0)], constant_values=np.nan)
    return median_of(np.stack([padded[n * cycle : n * cycle + len(values)] for n in range(CYCLES)]))


def _unfinished(values: np.ndarray, period: Period) -> float:
    """The last row's share of its usual size, if it alone is far too small; else 0."""
    cycle = period.week if len(values) > period.week + 12 else period.day or 1
    values = values[-(CYCLES * cycle + 200) :]
    usual = _earlier(values, cycle)[-200:]
    values = values[-200:]
    both = np.isfinite(values + usual)
    sums, usual_sums = (np.where(both, x, 0).sum(1) for x in (values, usual))
    shares = (sums + 1e-9) / np.where(usual_sums > 0, usual_sums, np.nan)
    falls = np.diff(np.log(shares))
    if np.isfinite(falls).sum() < 10 or not np.isfinite(shares[-1]):
        return 0.0
    before = shares[:-1][np.isfinite(shares[:-1])][-1]
    fall = np.log(shares[-1] / before)
    scatter = np.nanmedian(abs(falls)) / 0.95  # of one step: a difference has two steps' noise
    if not (values[-1][both[-1]] % 1).any():  # small counts scatter more than the median shows
        scatter = max(scatter, 2 * usual_sums[-1] ** -0.5)
    low = np.median(values[-1][both[-1]] < 0.9 * usual[-1][both[-1]]) > 0.5  # in most sensors
    far = max(shares[-1], np.exp(fall)) < UNFINISHED and -fall > SURE * scatter
    return float(shares[-1]) if low and far and before > UNFINISHED else 0.0


def _day_off(values: np.ndarray, dates: np.ndarray, period: Period) -> np.ndarray:
    """The steps of the last whole day, if it alone was a workday that went like a Sunday."""
    total = np.nansum(values, axis=1) / np.isfinite(values).sum(1).clip(1)
    total[np.isnan(values).mean(1) > 0.5] = np.nan

    def like_a_sunday(date: np.datetime64) -> bool:
        steps = np.flatnonzero(dates == date)
        weekday = int(weekday_of(np.array(date)))
        if weekday >= 5 or len(steps) < period.day / 3 or steps[0] < 2 * period.week:
            return False
        back = period.week * np.arange(1, min(CYCLES, steps[0] // period.week) + 1)[:, None]
        own = median_of(total[steps - back])
        sunday = median_of(total[steps - back + (6 - weekday) * period.day])
        scatter = np.nanmedian(np.nansum(abs(total[steps - back] - own), axis=1))
        from_own, from_sunday = (np.nansum(abs(total[steps] - x)) for x in (own, sunday))
        return bool(from_own > 2 * from_sunday and from_own > 4 * scatter)

    over = (dates == dates[-1]).sum() >= period.day - 1
    last = dates[-1] if over else dates[-1] - 1
    alone = like_a_sunday(last) and not like_a_sunday(last - 1) and not like_a_sunday(last + 1)
    return (dates == last) & alone


def _daily_levels(values: np.ndarray, day: int, days_a_week: int) -> np.ndarray:
    """The logarithm of each day's mean, without the weekday's part: (days, N)."""
    days = len(values) // day
    by_day = values[-days * day :].reshape(days, day, -1)
    count = np.isfinite(by_day).sum(1)
    mean = np.nansum(by_day, axis=1) / count.clip(1)
    whole = (count >= 0.9 * np.median(count, axis=0)) & (mean > 0)
    small_counts = ~np.nan_to_num(values % 1).any(0) & (day * mean.mean(0) < FEWEST_A_DAY)
    logs = np.log(np.where(whole & ~small_counts, mean, np.nan))
    # A weekday's part, from its distance to the middle of its own week: no trend gets into that.
    weeks = np.pad(logs, [(-days % days_a_week, 0), (0, 0)], constant_values=np.nan)
    weeks = weeks.reshape(-1, days_a_week, logs.shape[1])
    within = weeks - median_of(weeks.swapaxes(0, 1))[:, None]
    return (weeks - median_of(within)).reshape(-1, logs.shape[1])[-days:]


def _follow_levels(
    course: Course, levels: np.ndarray, series: Series, period: Period, horizon: int
) -> None:
    steps = len(series.values)
    day = period.day or 1
    long_horizon = 3 * horizon >= period.week
    factors = {}
    shifted = []
    unsure = []
    growing = []
    for sensor, (name, level) in enumerate(zip(series.ids, levels.T, strict=True)):
        days, size = _shift(level) or (0, 1)
        if 0 < days < LASTING:
            unsure.append(f"{name} ({size - 1:+.0%})")
        elif 0 < days <= SETTLED or (days and long_horizon):
            start = steps - days * day
            factors[sensor] = np.where(np.arange(steps + horizon) < start, 1 / size, 1)
            if period.day:  # it came at some time in the day before, or in the first one
                course.hidden[-(days + 1) * day : -(days - 1) * day, sensor] = True
            shifted.append(f"{name} ({size - 1:+.0%} since about {time_of(series, start)})")
        elif long_horizon and (growth := _growth(level, period.week // day)):
            weekly, rate = growth
            weeks = (np.arange(steps + horizon) - steps + 0.5) / period.week + 0.5  # from the last
            ahead = rate * (1 - DAMPING ** weeks.clip(0)) / (1 - DAMPING)
            past = np.interp(weeks, np.arange(1 - len(weekly), 1), weekly)
            factors[sensor] = past * (1 + ahead if rate > 0 else np.exp(ahead))
            growing.append(f"{name} ({rate:+.1%} a week)")
    if shifted:
        say(f"note: a new level is taken to last: {listed(shifted)}. --as-is leaves that open")
    if unsure:
        cause = f"a new level is too young to be taken to last: {listed(unsure)}"
        say(f"note: {cause}. If the last days were days off, name them in --holidays")
    if growing:
        say(f"note: a steady trend is carried on: {listed(growing)}. --as-is leaves it out")
    if factors:
        course.factor = np.ones((steps + horizon, len(series.ids)), np.float32)
        course.factor[:, list(factors)] = np.stack(list(factors.values()), axis=1)


def _shift(level: np.ndarray) -> tuple[int, float] | None:
    """For how many days the level has stood at what multiple of the one before."""
    level = level[-(SHIFT_DAYS[-1] + 2 * DAYS_BEFORE_SHIFT) :]
    there = np.flatnonzero(np.isfinite(level))
    days_ago = len(level) - there
    level = level[there]
    after = np.arange(SHIFT_DAYS[0] - 1, min(SHIFT_DAYS[-1], len(level) - DAYS_BEFORE_SHIFT) + 1)
    if not len(after) or np.ptp(level) < SMALLEST_SHIFT or days_ago[-1] > 3:
        return None
    sums = np.cumsum((level - level.mean())[::-1])[after - 1]
    count = int(after[np.argmax(sums**2 / (after * (len(level) - after)))])  # the best cut in two
    old = level[: -count - 1][-2 * DAYS_BEFORE_SHIFT :]
    new = level[-count + 1 :]  # the day on either side of the cut may be half of each
    jump = np.median(new) - np.median(old)
    misses = abs(np.concatenate([old - np.median(old), new - np.median(new)]))
    clear = abs(jump) > max(SMALLEST_SHIFT, SURE * np.quantile(misses, 0.75))
    lasting = count in SHIFT_DAYS and misses[len(old) :][-3:].max() < abs(jump) / 3
    return (int(days_ago[-count]), float(np.exp(jump))) if clear and lasting else None


def _growth(level: np.ndarray, days_a_week: int) -> tuple[np.ndarray, float] | None:
    """Each week's level over the last one's, and their steady change in a week, if it is so."""
    weeks = len(level) // days_a_week
    by_week = level[-weeks * days_a_week :].reshape(weeks, -1)
    weekly = np.exp(median_of(by_week.T))
    weekly = weekly[np.flatnonzero(np.isnan(np.append(np.nan, weekly)))[-1] :]  # after any gap
    recent = weekly[-GROWTH_WEEKS[-1] :]
    if len(recent) < GROWTH_WEEKS[0]:
        return None
    when = np.arange(1 - len(recent), 1)
    slope, last = np.polyfit(when, recent, 1)
    error = np.sqrt(((recent - last - slope * when) ** 2).sum() / (len(when) - 2)) / when.std()
    steady = abs(slope) * np.sqrt(len(when)) > STEADY * error
    goes_on = (recent[-1] - recent[-3]) / 2 * np.sign(slope) > 0.4 * abs(slope)
    if not (steady and goes_on and last > 0 and 0.005 < abs(slope) / last < 0.25):
        return None
    if slope < 0:  # a fall slows as it goes, where a rise is taken to keep its pace
        rate, log_last = np.polyfit(when, np.log(recent), 1)
        last = np.exp(log_last)
        slope = rate * last
    return np.append(weekly[:-1], last) / last, float(slope / last)
