"""From rows with times to evenly spaced steps: order, repeats, gaps and clock changes."""

import numpy as np
import pandas as pd

from data import BENCHMARKS, DAY, DataConfig, Series, UserError, check_size, say

ROUND = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 10800, DAY])


def find_interval(seconds: np.ndarray, cfg: DataConfig) -> int:
    """The usual distance between sorted, distinct times."""
    gaps = np.diff(seconds)
    if not len(gaps) or (gaps == cfg.seconds).any():
        return cfg.seconds
    sizes, counts = np.unique(gaps, return_counts=True)
    usual = int(sizes[counts.argmax()])
    if counts.max() > 0.8 * len(gaps) or not (gaps % usual).any():
        return usual
    # A logger that is a little early or late, or sensors that each report at their own second.
    typical = np.median(gaps[gaps >= np.median(gaps)]) if usual < 10 else usual
    nearest = int(ROUND[np.abs(np.log(ROUND / typical)).argmin()])
    return cfg.seconds or (nearest if abs(nearest / typical - 1) < 0.15 else usual)


def check_span(seconds: np.ndarray, interval: int) -> None:
    gaps, span = np.diff(seconds), seconds[-1] - seconds[0]
    if len(gaps) and (gaps.max() > max(span / 2, 31 * DAY) or span / interval > 100 * len(seconds) + 10_000):
        before, after = seconds[gaps.argmax() :][:2].astype("datetime64[s]")
        raise UserError(
            f"the times are mostly gaps, as from {before} to {after}: mend a mistyped date, or cut the file"
        )


def to_steps(local: np.ndarray, offsets: np.ndarray | None, cfg: DataConfig) -> tuple[np.ndarray, np.ndarray, int]:
    """Each row's step, each step's local time, and the interval."""
    seconds = local.astype(np.int64)
    interval = find_interval(np.unique(seconds), cfg)
    if interval > 3600:  # days and half days follow the local clock, even where that makes one an hour longer
        offsets = None
    if offsets is not None:
        seconds = seconds - offsets.astype(np.int64)
        if len(np.unique(offsets)) > 1:
            say("note: the offset from UTC changes; steps follow elapsed time, and the calendar the local clock")
    if interval > DAY:
        raise UserError(f"the rows are {interval / DAY:g} days apart, and at most 1 is possible: check --date-order")
    unit = interval or 1
    check_span(np.unique(seconds), unit)
    phase = int(np.bincount(seconds % unit).argmax())
    if (seconds % unit != phase).any() and min(phase, unit - phase) < unit / 4:
        phase = 0
    steps = np.round((seconds - phase) / unit).astype(np.int64)
    if (error := np.abs(seconds - phase - steps * unit)).max() > unit / 4:
        raise UserError(f"{local[error.argmax()]} lies between steps of {unit}s: resample the file, or set --interval")
    if error.any():
        say(f"note: {np.count_nonzero(error):,} times are a little off, and move to the nearest step")
    check_size(steps.max() - steps.min() + 1, 1)
    times = np.arange(steps.min(), steps.max() + 1) * unit + phase
    steps -= steps.min()
    if offsets is not None:  # a gap keeps the offset from before it
        shift = pd.Series(offsets.astype(np.int64)).groupby(steps).first().reindex(range(len(times))).ffill()
        times = times + shift.to_numpy(np.int64)
    return steps, times.astype("datetime64[s]"), interval


def on_grid(
    values: np.ndarray,
    ids: list[str],
    local: np.ndarray,
    offsets: np.ndarray | None,
    cfg: DataConfig,
    sensors: np.ndarray | None = None,
) -> Series:
    """A wide table's rows (rows, N), or a long table's (rows, 1) with the column of each in `sensors`."""
    if cfg.data in BENCHMARKS:  # as published: filling its clock change would move the split
        return Series(values, ids, find_interval(np.unique(local).astype(np.int64), cfg), local)
    steps, times, interval = to_steps(local, offsets, cfg)
    check_size(len(times), len(ids))
    if gaps := len(times) - len(np.unique(steps)):
        say(f"note: {gaps:,} steps have no row (a gap, or a clock change) and count as missing")
    places = steps if sensors is None else steps * len(ids) + sensors
    if repeats := len(places) - len(np.unique(places)):
        say(f"note: {repeats:,} rows repeat a time (a copy, or a clock change): the mean of their readings is taken")
        rows = pd.DataFrame(values).mask(values == np.float32(cfg.marker)).astype(float).groupby(places).mean()
        places, values = rows.index.to_numpy(), rows.to_numpy(np.float32)
    grid = np.full((len(times), len(ids)), np.nan, np.float32)
    grid.reshape(-1, values.shape[1])[places] = values
    return Series(grid, ids, interval, times)
