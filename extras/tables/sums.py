"""--repeats sum and count: a step that lacks some of its readings must not pass for a whole one."""

import numpy as np
import pandas as pd

from data import DAY, DataArgs, Series, UserError
from extras.tables.names import listed
from harness.messages import say

_WEEK = 7 * DAY
_NEARLY_WHOLE = 0.9  # a sum over this share of its readings is scaled up; over less, it is missing
_SURELY_DUE = 20  # rows that a silence would usually hold, above which it is an outage
_DUE_AT_AN_END = 7  # the same before the first row and after the last, where files are cut
_MANY_GAPS = 10
_SMALL = 5  # a count that is often followed by 0


def mend_sums(series: Series, rows: pd.DataFrame, values: np.ndarray, cfg: DataArgs) -> None:
    """Scale or blank the incomplete sums, in place.

    `rows` has each row's `step`, its `second` within that step and its first `sensor`.
    `values` is (rows, N) for a wide table, and (rows, 1) for a long one.
    """
    counts = cfg.repeats == "count"
    has_zeros = (values == 0).any() or cfg.marker == 0
    shares = np.ones(series.values.shape, np.float32)  # of its readings that each step has
    irregular = []
    for first, own in rows.groupby("sensor"):
        for column, known in enumerate(np.isfinite(values[own.index]).T, first):
            if not known.any():
                continue
            step, second = own.loc[known, ["step", "second"]].to_numpy().T
            share = None if counts else _share_of_due(step, second, series)
            if share is not None and not has_zeros and (share[step] < 1).mean() > 0.5:
                readings = values[own.index[known], column - first]
                share = None if _omits_zeros(step * series.interval + second, readings) else share
            if share is None:
                share = _outside_outages(step, second, series)
                irregular.append(series.ids[column])
            shares[:, column] = share
    if irregular and not counts:
        say(
            f"note: the rows of {listed(irregular, 5)} come at no steady pace, so their sums take"
            " a time without a reading as 0, unless the silence is unusually long"
        )
    short = (shares < 1) & ~np.isnan(series.values)
    scaled = short & (shares >= _NEARLY_WHOLE)
    series.values[scaled] /= shares[scaled]
    series.values[short & ~scaled] = np.nan
    if short.any() and np.isnan(series.values).all():
        raise UserError(
            "every step lacks over a tenth of its readings, so no sum is whole:"
            " use --repeats mean, or a shorter --interval"
        )
    _note(series, scaled, "lack up to a tenth of their readings are scaled up")
    _note(series, short & ~scaled, "cover only a part of their step count as missing")


def _note(series: Series, cells: np.ndarray, fate: str) -> None:
    if cells.any():
        step, sensor = np.argwhere(cells)[-1]
        when = f"step {step}" if series.times is None else series.times[step]
        last = f"the last of {series.ids[sensor]} at {when}"
        say(f"note: incomplete sums that {fate} ({cells.sum():,} in all, {last})")


def _omits_zeros(moments: np.ndarray, readings: np.ndarray) -> bool:
    """Whether the readings before the gaps are so small that the gaps may be zeros, left out."""
    order = np.argsort(moments)
    gaps = np.diff(moments[order])
    before_gaps = readings[order][:-1][gaps > 1.5 * np.quantile(gaps, 0.25)]
    return len(before_gaps) >= _MANY_GAPS and bool(np.median(before_gaps) <= _SMALL)


def _share_of_due(step: np.ndarray, second: np.ndarray, series: Series) -> np.ndarray | None:
    """Each step's share of the readings that the sensor usually has then. None if nothing is usual."""
    interval = series.interval or 1
    steps = len(series.values)
    moments, at_once = np.unique(step * interval + second, return_counts=True)
    gaps = np.diff(moments)
    pace = np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.25)]) if len(gaps) else interval
    lanes = np.quantile(at_once, 0.9, method="lower")  # the rows that should share a time
    is_off_pace = np.abs(gaps / pace - np.maximum(np.round(gaps / pace), 1)) > 0.25
    if is_off_pace.sum() > 0.25 * len(gaps) or (at_once == lanes).mean() < 0.3:
        return None

    slots = max(round(interval / pace), 1)
    slot = np.clip(np.round(second * slots / interval), 0, slots - 1).astype(int)
    has_slot = np.zeros((steps, slots), bool)
    has_slot[step, slot] = True
    have = np.bincount(step, minlength=steps)
    # A slot is due if like steps often have it, so that a site may close at night or on Sundays.
    like = _clock(series) % _period(steps * interval, interval, 3)
    often = (
        pd.DataFrame(has_slot[have > 0]).groupby(like[have > 0]).mean()
    )  # (kinds of step, slots)
    is_due = often.ge(often.max(axis=1) / 3, axis=0)
    due = is_due.sum(axis=1).reindex(like, fill_value=1).to_numpy()
    due = due - _skipped_slots(has_slot, series)
    return have / np.maximum(due * lanes, 1)


def _skipped_slots(has_slot: np.ndarray, series: Series) -> np.ndarray:
    """An hour's slots, for each step that lacks just that, early on a Sunday in spring."""
    skipped = np.zeros(len(has_slot), int)
    if series.times is None or series.interval <= 3600:
        return skipped
    slots = has_slot.shape[1]
    an_hour = slots * 3600 // series.interval
    at = pd.DatetimeIndex(series.times)
    for step in np.flatnonzero((at.day_of_week == 6) & at.month.isin([3, 4, 9, 10])):
        hours = at[step].hour + np.flatnonzero(~has_slot[step]) * series.interval // slots // 3600
        skipped[step] = an_hour * (np.bincount(hours, minlength=4)[:4] == an_hour).any()
    return skipped


def _outside_outages(step: np.ndarray, second: np.ndarray, series: Series) -> np.ndarray:
    """0 for each step that reaches into a silence in which many rows would usually come, else 1."""
    interval = series.interval or 1
    moments = np.sort(step * interval + second)
    edges = np.r_[-1, moments, len(series.values) * interval]  # silences lie between these
    active = moments[-1] - moments[0] + 1
    period = _period(active, interval, 2)
    phases = np.sort(moments % period)

    def rows_before(moment: np.ndarray) -> np.ndarray:
        """How many rows come up to then, if each period is like the mean one."""
        in_all_periods = moment // period * len(phases) + np.searchsorted(phases, moment % period)
        return in_all_periods / max(active / period, 1)

    expected = rows_before(edges[1:]) - rows_before(edges[:-1] + 1)
    ordinary = np.sort(expected)[-min(10, len(expected) // 2)]  # large where rows come in bursts
    is_outage = expected > max(_SURELY_DUE, 3 * ordinary)
    is_outage[[0, -1]] = expected[[0, -1]] > max(_DUE_AT_AN_END, ordinary)
    share = np.ones(len(series.values))
    for start, end in zip(edges[:-1][is_outage] + 1, edges[1:][is_outage], strict=True):
        bounds = np.clip(np.arange(len(share) + 1) * interval, start, end)
        lost = np.diff(rows_before(bounds))
        has_rows = np.bincount(step, minlength=len(share)) > 0
        # A step with rows is whole if the silence only grazes it.
        share[(np.diff(bounds) > 0) & (~has_rows | (lost > _DUE_AT_AN_END))] = 0
    return share


def _clock(series: Series) -> np.ndarray:
    """Each step's start, in seconds by the local clock."""
    return np.arange(len(series.values)) if series.times is None else series.times.astype(np.int64)


def _period(span: int, interval: int, times: int) -> int:
    """A week or a day, if the span holds it so many times; else one step."""
    fitting = (
        period for period in (_WEEK, DAY) if span >= times * period and not period % interval
    )
    return next(fitting, interval) if interval > 1 else 1
