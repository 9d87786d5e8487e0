"""--totals: a forecast of hours or minutes, added up to one of days."""

from dataclasses import replace

import numpy as np

from data import DAY, Series, UserError
from extras.serve import clock
from extras.serve.inputs import listed
from extras.serve.output import Forecast
from harness.messages import say


def steps_a_day(series: Series) -> int:
    return DAY // series.interval


def whole_days(result: Forecast, recent: Series) -> np.ndarray:
    """The dates that the forecast covers from midnight to midnight."""
    if result.times is None or recent.times is None:
        raise UserError("--totals needs readings with times: give --start-time and --interval")
    after = clock.moments(recent, range(len(result.times) + 1, len(result.times) + 2), result.zone)
    outside = np.array([recent.times[-1], *clock.local_times(after)], "datetime64[D]")
    dates = np.unique(result.times.astype("datetime64[D]"))
    whole = np.setdiff1d(dates, outside)
    if not len(whole):
        raise UserError("--totals: the horizon holds no whole day. Give --horizon 2d, or more")
    if len(whole) < len(dates):
        partial = listed(map(str, np.setdiff1d(dates, whole)))
        say(f"note: no total for {partial}: the horizon holds only a part of the day")
    return whole


def by_day(result: Forecast, days: np.ndarray) -> Forecast:
    """Bounds are added up too. That is too wide, until they are calibrated."""
    recent = result.recent
    assert result.times is not None and recent is not None and recent.times is not None
    times = result.times
    recorded = np.isfinite(result.values)

    def sums(values: np.ndarray) -> np.ndarray:
        """Over the steps that are forecast. If one of those is unknown, so is the day."""
        found = _daily_sums(np.where(recorded, values, 0), times, days)
        return np.where(_daily_sums(recorded, times, days) > 0, found, np.nan).astype(np.float32)

    earlier = np.arange(recent.times[0].astype("datetime64[D]"), days[0])
    count = _daily_sums(np.isfinite(recent.values), recent.times, earlier)
    past = _daily_sums(np.nan_to_num(recent.values), recent.times, earlier)
    past[count < np.maximum(0.95 * count.max(0, initial=0), 1)] = np.nan
    midnights = days.astype("datetime64[s]")
    return Forecast(
        sums(result.values),
        result.ids,
        DAY,
        midnights,
        stamps=list(map(str, midnights)),
        intervals={
            level: (sums(low), sums(high)) for level, (low, high) in result.intervals.items()
        },
        actual=None if result.actual is None else sums(result.actual),
        recent=replace(recent, values=past, interval=DAY, times=earlier.astype("datetime64[s]")),
    )


def _daily_sums(values: np.ndarray, times: np.ndarray, days: np.ndarray) -> np.ndarray:
    """(steps, N) → (days, N)."""
    dates = times.astype("datetime64[D]")
    wanted = np.isin(dates, days)
    sums = np.zeros((len(days), values.shape[1]))
    np.add.at(sums, np.searchsorted(days, dates[wanted]), values[wanted])
    return sums
