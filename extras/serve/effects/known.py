"""From --holidays and --covariates to what is known ahead at each step."""

import os
from contextlib import redirect_stdout
from dataclasses import asdict, dataclass, field, replace
from datetime import date
from io import StringIO
from typing import Any

import numpy as np

from data import DAY, DataArgs, Series, UserError
from extras.serve import clock, inputs
from extras.serve.effects.beside import cells_of, has_cells, read_beside
from extras.serve.effects.days_off import holidays_of
from extras.serve.inputs import listed
from harness import Settings
from harness.messages import say
from harness.reading import apply_flags

MOST_COVARIATES = 32
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
UNNAMED = "a listed day"


@dataclass
class Known:
    """What is known ahead, for each step of the readings and of the horizon."""

    steps: int
    times: np.ndarray | None = None  # (steps,) by the local clock
    holidays: dict[date, str] | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)  # each (steps, 1 or N)

    def is_holiday(self) -> np.ndarray:
        if not self.holidays or self.times is None:
            return np.zeros(self.steps, bool)
        return np.isin(self.times.astype("M8[D]"), np.array(list(self.holidays), "M8[D]"))


def _covariates(flags: Settings) -> list[Any]:
    given = flags.get("covariates")
    if given is None:
        return []
    several = isinstance(given, list | tuple | set) or type(given).__name__ == "Index"
    return list(given) if several else [given]


def input_files(flags: Settings) -> list[str]:
    """What --holidays and --covariates name, of which some may be files."""
    given = [flags.get("holidays"), *_covariates(flags)]
    return [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]


def read_with_covariates(flags: Settings, cfg: DataArgs) -> tuple[Series, dict[str, Series]]:
    """The readings, and each covariate as a series of one column, or of one for each sensor."""
    given = _covariates(flags)
    names = [str(each) for each in given if not _is_table(each)]
    typed = asdict(cfg)  # before the readings settle any flag their own way
    columns = _own_columns(flags["data"], cfg, names) if names else {}
    cfg.drop_columns = tuple(dict.fromkeys([*cfg.drop_columns, *names]))
    series = inputs.read(flags["data"], cfg)
    for table in filter(_is_table, given):
        more = _table_columns(table, typed, series.ids)
        if twice := more.keys() & columns.keys():
            raise UserError(f"--covariates has {listed(sorted(twice))} twice: rename one")
        columns |= more
    if len(columns) > MOST_COVARIATES:
        cause = f"{len(columns):,} covariates are over the limit of {MOST_COVARIATES}"
        raise UserError(f"{cause}: keep those that matter")
    return series, {name: part for parts in columns.values() for name, part in parts.items()}


def _is_table(given: Any) -> bool:
    if isinstance(given, str):
        return os.path.isfile(given) or given.lower().endswith(TABLE_ENDINGS)
    return not isinstance(given, int)


def _own_columns(data: Any, cfg: DataArgs, names: list[str]) -> dict[str, dict[str, Series]]:
    """Covariates among the readings: a table's columns, or an array's channels."""
    cfg = replace(cfg, missing="", graph="none")
    if not has_cells(data):
        try:
            with redirect_stdout(StringIO()):  # the same notes come with the readings
                return {n: {n: inputs.read(data, replace(cfg, channel=n))} for n in names}
        except UserError as error:
            raise UserError(str(error).replace("--channel", "--covariates")) from None
    with redirect_stdout(StringIO()):
        cells = cells_of(data, cfg)
    from extras.tables.covariates import among_readings

    columns = among_readings(cells, cfg, names)
    for parts in columns.values():
        for series in parts.values():
            apply_flags(series, cfg)
    return columns


def _table_columns(table: Any, flags: Settings, ids: list[str]) -> dict[str, dict[str, Series]]:
    def read(cfg: DataArgs) -> dict[str, dict[str, Series]]:
        if not has_cells(table):
            whole = inputs.read(table, cfg)
            parts = zip(whole.ids, whole.values.T[..., None], strict=True)
            return {n: {n: replace(whole, values=values, ids=[n])} for n, values in parts}
        cells = cells_of(table, cfg)
        from extras.tables.covariates import of_own_table

        columns = of_own_table(cells, cfg, ids)
        say(f"covariates: {listed(columns)}")
        return columns

    return read_beside("--covariates", table, flags, read)


def known_ahead(
    series: Series,
    future: int,
    holidays: Any,
    covariates: dict[str, Series],
    zone: str = "",
    flags: Settings | None = None,
) -> Known:
    """For the series' steps and `future` more, whose times are by the clock of `zone`.

    `flags` may say how to read a file of holidays.
    """
    known = Known(len(series.values) + future)
    if series.times is not None and series.interval:
        ahead = clock.local_times(clock.moments(series, range(1, future + 1), zone or series.zone))
        known.times = np.concatenate([series.times, ahead])
    if holidays is not None and not (isinstance(holidays, str) and not holidays):
        if known.times is None:
            raise UserError("--holidays needs dates: give --start-time and --interval")
        years = range(known.times[0].item().year - 1, known.times[-1].item().year + 2)
        days = holidays_of(holidays, years, flags or {})
        known.holidays = {day: name or UNNAMED for day, name in days.items()}
    _note_clocks(series, covariates)
    for name, covariate in covariates.items():
        column = _on_steps(name, covariate, series, known)
        _check_cover(name, column, known, future)
        known.covariates[name] = column
    return known


def _note_clocks(series: Series, covariates: dict[str, Series]) -> None:
    timed = {name: each.zone for name, each in covariates.items() if each.times is not None}
    unlike = [name for name, zone in timed.items() if bool(zone) != bool(series.zone)]
    if unlike and series.times is not None:
        ours, theirs = (
            f"in {z}" if z else "without a zone" for z in (series.zone, timed[unlike[0]])
        )
        cause = f"the times of {listed(unlike)} are {theirs}, and the readings' {ours}"
        say(f"note: {cause}. They are taken for one clock: name the local one with --time-zone")


def _on_steps(name: str, covariate: Series, series: Series, known: Known) -> np.ndarray:
    """A coarser value holds for its whole step, and finer ones are averaged: (steps, 1 or N)."""
    values = covariate.values
    first_id = covariate.ids[0]
    if len(covariate.ids) > 1 or (first_id != name and first_id in series.ids):  # of a long table
        values = np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan)
        place = {sensor: n for n, sensor in enumerate(covariate.ids)}
        values = values[:, [place.get(sensor, -1) for sensor in series.ids]]
    longest_gap = max(DAY // (covariate.interval or DAY), 1)
    values = np.stack([_bridged(column, longest_gap) for column in values.T], axis=1)
    if (covariate.times is None) != (known.times is None):
        cause = f"of the readings and the covariate {name}, only one has times"
        raise UserError(f"{cause}: give both a column of times, or the readings --start-time")
    if covariate.times is None or known.times is None:
        absent = max(known.steps - len(values), 0)
        return np.pad(values[: known.steps], [(0, absent), (0, 0)], constant_values=np.nan)

    times = covariate.times
    if covariate.zone and series.zone and covariate.zone != series.zone:
        times = clock.local_times(clock.moments(covariate, range(1 - len(times), 1), series.zone))
    starts = np.maximum.accumulate(times.astype(np.int64))  # an hour may come twice
    wanted = known.times.astype(np.int64)
    first = np.searchsorted(starts, wanted, "right") - 1
    stop = np.searchsorted(starts, wanted + series.interval).clip(first + 1)
    covered = (first >= 0) & (wanted + series.interval <= starts[-1] + covariate.interval)

    def sums(x: np.ndarray) -> np.ndarray:
        running = np.pad(x.cumsum(0, dtype=float), [(1, 0), (0, 0)])
        return running[stop] - running[first]

    whole = covered[:, None] & (sums(np.isnan(values)) == 0)
    means = sums(np.nan_to_num(values)) / (stop - first)[:, None]
    single = (stop - first == 1)[:, None]  # exact, so that equal values stay equal
    return np.where(whole, np.where(single, values[first], means), np.nan).astype(np.float32)


def _bridged(column: np.ndarray, longest_gap: int) -> np.ndarray:
    """Fill gaps of up to a day. A column with a value in every third row holds each for three."""
    there = np.flatnonzero(np.isfinite(column))
    if len(there) < 2:
        return column
    rows = np.arange(len(column))
    before = there[(np.searchsorted(there, rows, "right") - 1).clip(0)]
    after = there[np.searchsorted(there, rows).clip(max=len(there) - 1)]
    short = (before <= rows) & (rows <= after) & (after - before <= longest_gap + 1)
    filled = np.where(short, np.interp(rows, there, column[there]), np.nan)
    spacing = min(np.median(np.diff(there)), longest_gap)
    return np.where((before <= rows) & (rows < before + spacing), column[before], filled)


def _check_cover(name: str, column: np.ndarray, known: Known, future: int) -> None:
    def when(step: int) -> str:
        return f"step {step + 1:,}" if known.times is None else str(known.times[step])

    past = known.steps - future
    read = np.isfinite(column[:past]).any(0)
    if not read.any():
        cause = f"the covariate {name} has no number from {when(0)} to {when(past - 1)}"
        raise UserError(f"{cause}: give its past too")
    lacking = np.flatnonzero(np.isnan(column[past:, read]).any(1))
    if len(lacking):
        cause = f"the covariate {name} has no value for {when(past + lacking[0])}"
        remedy = f"give it up to {when(known.steps - 1)}, or shorten --horizon"
        raise UserError(f"{cause}: {remedy}")
