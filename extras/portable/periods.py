"""How many steps make a day, and how many a week.

The clock says so, unless there is none or the nights or weekends were cut out of the series.
Then the readings do: a day is the lag at which they differ least from themselves.
"""

import math
from typing import NamedTuple

import numpy as np

from data import DAY, Series, UserError
from harness.messages import say

WEEKDAYS = 7
SHORT_WEEKS = (5, 6)  # without weekends, or without Sundays
MOST_STEPS = 2**15  # the latest so many are searched: three weeks of minutes
MOST_SENSORS = 96
SHORTEST = 4  # steps in a cycle
SURE = 4.5  # standard errors by which a cycle must stand out, as some forty lags are tried
SURE_OF_WEEK = 1.75  # without dates, a short week is no surprise
SURE_AGAINST_TIMES = 6.0
LEAST_LEAD = 0.03  # a short week must also bring days closer together by this share


class Period(NamedTuple):
    """In steps; 0 where there is none. Daily data has a week and no day."""

    day: int
    week: int

    def __str__(self) -> str:
        day = f"a day of {self.day:,} steps" if self.day else "no day"
        week = f"a week of {self.week:,} steps" if self.week else "no week"
        return f"{day} and {week}"


def find_period(series: Series, steps: int, overrule: tuple[int, ...] = ()) -> Period:
    """Say and give the period. Of the readings, only the first `steps` are looked at."""
    period, source = settle(series, steps, tuple(overrule))
    remedy = "" if overrule else " (--period overrules this)"
    say(f"period: {period}, {source}{remedy}")
    return period


def settle(series: Series, steps: int, overrule: tuple[int, ...]) -> tuple[Period, str]:
    """The period, and where it comes from."""
    counts = all(isinstance(number, int | np.integer) and number >= 0 for number in overrule)
    if len(overrule) > 2 or not counts:
        raise UserError("--period takes the steps in a day, and in a week: write 108 540, say")
    if len(overrule) == 2:
        if 0 < overrule[1] <= overrule[0]:
            raise UserError("--period DAY WEEK: the week must be more steps than the day, or 0")
        return Period(*overrule), "from --period"
    if overrule == (0,):
        return Period(0, 0), "from --period"

    readings = standardised(series.values[:steps])  # (steps, sensors)
    if overrule:
        days = days_a_week(readings, overrule[0], SURE_OF_WEEK)
        return whole_days(overrule[0], days), "the day from --period"
    if series.interval:
        return check_clock(series, readings)
    day = Lags(readings).find_day(SURE)
    if not day:
        return Period(0, 0), "as the readings show no cycle"
    return whole_days(day, days_a_week(readings, day, SURE_OF_WEEK)), "found in the readings"


def check_clock(series: Series, readings: np.ndarray) -> tuple[Period, str]:
    """The clock's period, unless the readings show that nights or weekends are cut out."""
    timed = series.times is not None  # perhaps by --start-time alone, so even times can be wrong
    source = "from the times" if timed else "from the interval"
    if series.interval > DAY:
        return Period(0, 0), source
    clock_day = round(DAY / series.interval)
    lags = Lags(readings)
    day = lags.find_day(SURE_AGAINST_TIMES if timed else SURE)
    lead = 2 if timed else 1  # how many times deeper than the clock's the readings' dip must be
    shorter = 1 < day < 0.97 * clock_day and lags.reaches(clock_day)
    if shorter and lags.depth(day) > lead * lags.depth(clock_day):
        period = whole_days(day, days_a_week(readings, day, SURE_OF_WEEK))
        return period, f"found in the readings, though 24 hours are {clock_day:,} steps"
    sure = SURE_OF_WEEK if day and not timed else SURE_AGAINST_TIMES
    days = days_a_week(readings, clock_day, sure)
    if days != WEEKDAYS:
        return whole_days(clock_day, days), f"as the readings repeat every {days} days"
    week = round(WEEKDAYS * DAY / series.interval)  # 7 minutes divide a week, but no day
    return whole_days(clock_day, WEEKDAYS)._replace(week=week), source


def whole_days(day: int, days: int) -> Period:
    return Period(day if day > 1 else 0, day * days)


def standardised(values: np.ndarray) -> np.ndarray:
    """Some sensors whose readings vary, each without outliers, with mean 0 and deviation 1."""
    values = values[-MOST_STEPS:]
    highest = np.fmax.reduce(values, initial=-np.inf)
    varying = np.flatnonzero(np.fmin.reduce(values, initial=np.inf) < highest)
    if not len(varying):
        return np.empty((len(values), 0))
    values = values[:, varying[:: math.ceil(len(varying) / MOST_SENSORS)]].astype(np.float64)
    low, high = np.nanquantile(values, [0.005, 0.995], axis=0)
    values = values.clip(low, high)[:, high > low]
    return (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)


class Lags:
    """How far the readings are from themselves at each lag (a variogram). A cycle is a dip."""

    def __init__(self, readings: np.ndarray) -> None:
        self.readings = readings
        self.steps = len(readings)
        self.gap = mean_squared_gaps(readings) if readings.size else np.empty(0)  # (steps,)

    def reaches(self, lag: int) -> bool:
        return 2 * lag <= len(self.gap)

    def depth(self, lag: int) -> float:
        """How far a lag lies below the lags around it. A trend only tilts them."""
        return float(self.gap[lag - lag // 2 : lag + lag // 2 + 1].mean() - self.gap[lag])

    def dips(self) -> list[int]:
        """The lags that are the lowest within a quarter of themselves."""
        found = []
        start = SHORTEST
        while self.reaches(start):
            stop = start + max(start // 4, 1)
            lag = start + int(self.gap[start:stop].argmin())
            around = self.gap[lag - lag // 4 : lag + lag // 4 + 1]
            if self.reaches(lag) and self.gap[lag] <= around.min():
                found.append(lag)
            start = stop
        return found

    def certainty(self, lag: int) -> float:
        """In standard errors, how well the changes over a quarter of this lag repeat after it.

        Changes, because the levels of a series that only drifts agree by chance at some lag.
        """
        span = lag // 4
        if self.gap[span] < 1e-6:
            return 0.0

        def correlation(at: np.ndarray | int) -> np.ndarray:
            beside = self.gap[abs(at - span)] + self.gap[at + span]
            return (beside - 2 * self.gap[at]) / (2 * self.gap[span])

        # Neighbouring steps (by Bartlett's formula) and sensors that move together are no
        # independent witnesses.
        steps_alike = (correlation(abs(np.arange(-span, span + 1))) ** 2).sum()
        changes = self.readings[span:] - self.readings[:-span]
        changes = np.nan_to_num(changes)
        squares = changes**2
        # Nor are gaps, or the zeros between rare events. Normal noise has a kurtosis of 3.
        telling = min(3 * squares.mean() ** 2 / max((squares**2).mean(), 1e-12), 1)
        together = changes.T @ changes  # (sensors, sensors)
        sensors = together.trace() ** 2 / max((together**2).sum(), 1e-12)
        witnesses = (self.steps - lag - span) * telling * sensors / steps_alike
        return math.atanh(float(correlation(lag).clip(0, 0.999))) * math.sqrt(witnesses)

    def find_day(self, sure: float) -> int:
        """The steps in a day; 1 if a step seems to be a day, and 0 if there is no cycle."""
        depths = {lag: self.depth(lag) for lag in self.dips() if self.certainty(lag) > sure}
        deepest = max(depths.values(), default=0.0)
        if deepest <= 0:
            return 0
        clear = [lag for lag in depths if depths[lag] > 0.2 * deepest]
        if clear[0] == WEEKDAYS:
            return 1
        # The multiples of a cycle are about as deep as it is.
        cycle = min(lag for lag in depths if depths[lag] > 0.8 * deepest)
        for lag in clear:  # where weekends are unlike workdays, that cycle is the week
            if any(abs(lag * days - cycle) <= 0.02 * cycle for days in (*SHORT_WEEKS, WEEKDAYS)):
                return self.sharpen(lag)
        return self.sharpen(cycle)

    def sharpen(self, lag: int) -> int:
        """A dip has a flat bottom. But a day that is one step off is ten off after ten days."""
        near = np.arange(lag - lag // 25, lag + lag // 25 + 1)
        multiples = np.arange(1, min(self.steps * 2 // 3 // near[-1], 4 * WEEKDAYS) + 1)
        return int(near[self.gap[near[:, None] * multiples].mean(axis=1).argmin()])


def mean_squared_gaps(readings: np.ndarray) -> np.ndarray:
    """For each lag, the mean of the known (x[t] - x[t + lag])²: (steps, sensors) → (steps,)."""
    steps = len(readings)
    size = 2 ** math.ceil(math.log2(2 * steps))  # padded, so that the end does not wrap round
    filled = np.nan_to_num(readings.T)
    known = np.fft.rfft(~np.isnan(readings.T), size)
    values = np.fft.rfft(filled, size)
    squares = np.fft.rfft(filled**2, size)
    spectrum = 2 * (squares * known.conj()).real - 2 * abs(values) ** 2  # of a² + b² - 2ab
    sums = np.fft.irfft(spectrum.sum(axis=0))[:steps]
    pairs = np.fft.irfft((abs(known) ** 2).sum(axis=0))[:steps]
    unrelated = 2.0  # the gap between independent readings, for a lag with hardly any pairs
    return np.where(pairs > 0.02 * pairs[0], sums.clip(0) / pairs.clip(1), unrelated)


def days_a_week(readings: np.ndarray, day: int, sure: float) -> int:
    """Seven, unless days are clearly most like those five or six days before."""
    count = len(readings) // day
    if count < WEEKDAYS + 4 or not readings.size:
        return WEEKDAYS
    days = np.ma.masked_invalid(readings[-count * day :]).reshape(count, day, -1)

    def unlikeness(lag: int) -> np.ndarray:
        """Of each day to the one `lag` days before, as a logarithm: (days - lag, sensors)."""
        return np.ma.log(abs(days[lag:] - days[:-lag]).mean(axis=1) + 0.01)

    def lead(lag: int) -> np.ndarray:
        """How much closer each day is to the day `lag` before than to that day's neighbours."""
        leads = (unlikeness(lag - 1)[2:] + unlikeness(lag + 1)) / 2 - unlikeness(lag)[1:]
        return np.ma.median(leads, axis=1).compressed()

    leads = {lag: lead(lag) for lag in (WEEKDAYS, *SHORT_WEEKS)}
    if min(map(len, leads.values())) < 3:
        return WEEKDAYS
    best = max(leads, key=lambda lag: leads[lag].mean())
    standard_error = leads[best].std(ddof=1) / math.sqrt(len(leads[best]))
    return best if leads[best].mean() > max(sure * standard_error, LEAST_LEAD) else WEEKDAYS
