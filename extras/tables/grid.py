"""From rows with times to evenly spaced steps: order, repeats, gaps and clock changes."""

import numpy as np
import pandas as pd

from data import BENCHMARKS, DAY, DataArgs, Series, UserError
from extras.tables.names import listed
from extras.tables.spacing import check_span, choose_interval, find_interval, nearest_steps
from extras.tables.sums import mend_sums
from extras.tables.zones import localised, offsets_at, zone_of
from harness.messages import say
from harness.reading import check_size

HOUR = 3600  # longer steps follow the local clock, even where that makes one an hour longer


def at_clock_change(times: np.ndarray) -> np.ndarray:
    """The times that a clock change might repeat: early on a Sunday in spring or autumn."""
    at = pd.DatetimeIndex(times)
    return (at.day_of_week == 6) & (at.hour < 4) & at.month.isin([3, 4, 9, 10, 11])


def to_steps(
    local: np.ndarray,
    offsets: np.ndarray | None,
    cfg: DataArgs,
    sensors: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each row's step, each step's local time, and the interval."""
    if sensors is None:
        sensors = np.zeros(len(local), int)
    seconds = local.astype(np.int64)
    interval = choose_interval(seconds, sensors, cfg)
    if interval > DAY:
        raise UserError(
            f"the rows are {interval / DAY:.3g} days apart, and steps longer than a day,"
            " such as weeks or"
            " months, are not supported: add --ignore-dates to read the values without their dates"
        )
    if interval > HOUR:
        offsets = None
    if offsets is not None:
        seconds = seconds - offsets.astype(np.int64)
        if len(np.unique(offsets)) > 1:
            say(
                "note: across a clock change,"
                " steps follow elapsed time and the calendar the local clock"
            )
    unit = interval or 1
    check_span(np.unique(seconds), unit)
    # Steps are round by the local clock, also where that is half an hour off UTC.
    shift = 0 if offsets is None else int(offsets[0].astype(np.int64))
    if cfg.repeats == "count":  # a row belongs to the step in which it falls
        steps, phase = (seconds + shift) // unit, 0
    else:
        steps, phase = nearest_steps(seconds + shift, sensors, unit, cfg)
    check_size(steps.max() - steps.min() + 1, 1)
    times = (np.arange(steps.min(), steps.max() + 1) * unit + phase - shift).astype("datetime64[s]")
    steps -= steps.min()
    if offsets is not None and cfg.time_zone:
        times = times + offsets_at(times, cfg.time_zone)
    elif offsets is not None:  # a gap keeps the offset from before it
        by_step = pd.Series(offsets.astype(np.int64)).groupby(steps).first()
        times = times + by_step.reindex(range(len(times))).ffill().to_numpy(np.int64)
    return steps, times, interval


def undated_steps(local: np.ndarray) -> np.ndarray:
    """Each row's step, if steps are days, weeks, months, quarters or years."""
    days = np.unique(local).astype(np.int64) / DAY
    if len(days) < 2:
        return np.zeros(len(local), np.int64)
    gaps = np.diff(days)
    steps = np.cumsum([0, *np.maximum(np.round(gaps / np.median(gaps)), 1)]).astype(np.int64)
    check_size(steps[-1] + 1, 1)
    say("note: the dates only order the rows; the models get no calendar")
    return steps[np.unique(local, return_inverse=True)[1]]


def on_grid(
    values: np.ndarray,
    ids: list[str],
    local: np.ndarray,
    offsets: np.ndarray | None,
    cfg: DataArgs,
    sensors: np.ndarray | None = None,
) -> Series:
    """A wide table's rows (rows, N), or a long one's (rows, 1) with their columns in `sensors`."""
    if cfg.data in BENCHMARKS:  # as published: filling its clock change would move the split
        return Series(values, ids, find_interval(np.unique(local).astype(np.int64), cfg), local)
    if sensors is None:
        sensors = np.zeros(len(local), int)
    if cfg.ignore_dates:
        steps = undated_steps(local)
        series = Series(filled(values, ids, steps, sensors, cfg), ids)
        return _with_whole_sums(series, values, steps, 0 * steps, sensors, cfg)
    zone = cfg.time_zone
    if offsets is not None:
        zone = zone or zone_of(local, offsets)
    elif zone and choose_interval(local.astype(np.int64), sensors, cfg) <= HOUR:
        offsets = offsets_in_zone(local, sensors, zone)
        exists = ~np.isnat(offsets)
        values, local, offsets, sensors = (
            rows[exists] for rows in (values, local, offsets, sensors)
        )
    steps, times, interval = to_steps(local, offsets, cfg, sensors)
    series = Series(filled(values, ids, steps, sensors, cfg), ids, interval, times, zone=zone)
    seconds = (local - times[steps]).astype(np.int64)
    return _with_whole_sums(series, values, steps, seconds, sensors, cfg)


def _with_whole_sums(
    series: Series,
    values: np.ndarray,
    steps: np.ndarray,
    seconds: np.ndarray,
    sensors: np.ndarray,
    cfg: DataArgs,
) -> Series:
    """`seconds` says how far into its step each row is."""
    if cfg.repeats in ("sum", "count"):
        seconds = np.clip(seconds, 0, max(series.interval - 1, 0))
        rows = pd.DataFrame({"step": steps, "second": seconds, "sensor": sensors})
        readings = np.where(values == np.float32(cfg.marker), np.nan, values)
        mend_sums(series, rows, readings, cfg)
    return series


def offsets_in_zone(local: np.ndarray, sensors: np.ndarray, zone: str) -> np.ndarray:
    """The offsets of local times. Of a sensor's two rows at one time, the later is winter's."""
    newest_first = local[0] > local[-1]
    rows = pd.DataFrame({"sensor": sensors, "time": local})
    again = rows.duplicated(keep="last" if newest_first else "first").to_numpy()
    offsets = localised(local, again, zone)
    skipped = local[np.isnat(offsets)]
    if len(skipped) == len(local):
        raise UserError(f"{skipped[0]} does not exist in {zone}: check --time-zone")
    if len(skipped):
        say(
            f"note: {len(skipped):,} rows are left out, as {zone} skips their time,"
            f" such as {skipped[0]}"
        )
    return offsets


def filled(
    values: np.ndarray, ids: list[str], steps: np.ndarray, sensors: np.ndarray, cfg: DataArgs
) -> np.ndarray:
    """(steps, N), with each row's readings in their place and NaN elsewhere."""
    length = steps.max() + 1
    check_size(length, len(ids))
    if cfg.repeats == "count":
        counts = np.bincount(steps * len(ids) + sensors, minlength=length * len(ids))
        return counts.reshape(length, -1).astype(np.float32)
    gaps = length - len(np.unique(steps))
    if gaps:
        say(f"note: {gaps:,} steps have no row (a gap, or a clock change) and count as missing")
    rows_a_step = len(ids) // values.shape[1]  # 1 in a wide table
    places = steps * rows_a_step + sensors
    if len(np.unique(places)) < len(places):
        places, values = merged(values, places, ids, cfg)
    grid = np.full((length, len(ids)), np.nan, np.float32)
    grid.reshape(-1, values.shape[1])[places] = values
    return grid


def merged(
    values: np.ndarray, places: np.ndarray, ids: list[str], cfg: DataArgs
) -> tuple[np.ndarray, np.ndarray]:
    """One row for each place."""
    readings = pd.DataFrame(values).mask(values == np.float32(cfg.marker)).astype(float)
    groups = readings.groupby(places)
    if cfg.repeats == "auto" and values.shape[1] == 1 < len(ids):
        refuse_shared_names((groups.max() > groups.min())[0], ids)
    how = cfg.repeats.replace("auto", "mean")
    rows = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
    say(
        f"note: {len(places) - len(rows):,} rows repeat a time (a copy, or a clock change):"
        f" the {how} of their readings is taken (see --repeats)"
    )
    return rows.index.to_numpy(), rows.to_numpy(np.float32)


def refuse_shared_names(differs: pd.Series, ids: list[str]) -> None:
    """`differs` says, for each place of a long table, whether it got different readings."""
    by_sensor = differs.groupby(differs.index % len(ids))
    shared = (by_sensor.mean() > 0.2) & (by_sensor.sum() > 12)  # more than a clock change repeats
    if shared.any():
        names = listed((ids[n] for n in shared.index[shared]), 5)
        raise UserError(
            f"{names} has several readings at many times, as if sensors shared a name:"
            " tell them apart"
            " with --sensor-column COLUMN,COLUMN, or merge them with --repeats mean, sum, last or count"
        )
