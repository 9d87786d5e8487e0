"""From --holidays and --covariates to what is known ahead at each step."""

import os
import re
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, field, replace
from datetime import date
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from data import DAY, Series, UserError
from extras.install.optional import require
from extras.serve import clock, inputs
from extras.serve.inputs import listed
from extras.trainer.sources import DataConfig
from harness.arguments import Settings

MOST_COVARIATES = 32
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
DATED_LINE = r"""["']?(\d{4}-\d\d-\d\d)(?:[T ]00:00(?::00)?)?["']?(?:[,;\s]+(.*))?"""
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


def read_with_covariates(flags: Settings, cfg: DataConfig) -> tuple[Series, dict[str, Series]]:
    """The readings, and each covariate as a series of one column, or of one for each sensor."""
    given = _covariates(flags)
    tables = [each for each in given if _is_table(each)]
    columns = [str(each) for each in given if not _is_table(each)]
    found = _own_columns(_truths_as_numbers(flags["data"]), cfg, columns) if columns else {}
    cfg.drop_columns = tuple(dict.fromkeys([*cfg.drop_columns, *columns]))
    series = inputs.read(flags["data"], cfg)
    for table in tables:
        own = DataConfig(data=inputs.data_name(table), time_zone=cfg.time_zone)
        more = _by_column(inputs.read(_truths_as_numbers(table), own))
        if twice := more.keys() & found.keys():
            raise UserError(f"--covariates has {listed(sorted(twice))} twice: rename one")
        found |= more
    if len(found) > MOST_COVARIATES:
        cause = f"{len(found):,} covariates are over the limit of {MOST_COVARIATES}"
        raise UserError(f"{cause}: keep those that matter")
    return series, found


def _is_table(given: Any) -> bool:
    if isinstance(given, str):
        return os.path.isfile(given) or given.lower().endswith(TABLE_ENDINGS)
    return not isinstance(given, int)


def _truths_as_numbers(table: Any) -> Any:
    if not hasattr(table, "iloc"):
        return table
    frame = table.to_frame() if table.ndim == 1 else table
    return frame.astype(
        {name: "float32" for name, kind in frame.dtypes.items() if kind.kind == "b"}
    )


def _by_column(table: Series) -> dict[str, Series]:
    columns = enumerate(table.ids)
    return {name: replace(table, values=table.values[:, [n]], ids=[name]) for n, name in columns}


def _own_columns(data: Any, cfg: DataConfig, names: list[str]) -> dict[str, Series]:
    """Covariates among the readings. In them 0 is a value, and finer rows are averaged."""
    others = tuple(name for name in cfg.drop_columns if name not in names)
    cfg = replace(cfg, drop_columns=others, missing="", repeats="mean", graph="none")
    with redirect_stdout(StringIO()):  # the same notes come with the readings
        with suppress(UserError):  # a wide table gives all at once
            wide = _by_column(inputs.read(data, replace(cfg, keep_columns=(*names,), channel="")))
            if wide.keys() >= set(names):
                return {name: wide[name] for name in names}
        try:
            return {name: inputs.read(data, replace(cfg, channel=name)) for name in names}
        except UserError as error:
            raise UserError(str(error).replace("--channel", "--covariates")) from None


def known_ahead(
    series: Series, future: int, holidays: Any, covariates: dict[str, Series], zone: str = ""
) -> Known:
    """For the series' steps and `future` more, whose times are by the clock of `zone`."""
    known = Known(len(series.values) + future)
    if series.times is not None and series.interval:
        ahead = clock.local_times(clock.moments(series, range(1, future + 1), zone or series.zone))
        known.times = np.concatenate([series.times, ahead])
    if holidays is not None and not (isinstance(holidays, str) and not holidays):
        if known.times is None:
            raise UserError("--holidays needs dates: give --start-time and --interval")
        years = range(known.times[0].item().year - 1, known.times[-1].item().year + 2)
        known.holidays = _holidays(holidays, years)
    for name, covariate in covariates.items():
        column = _on_steps(name, covariate, series, known)
        _check_cover(name, column, known, future)
        known.covariates[name] = column
    return known


def _holidays(given: Any, years: range) -> dict[date, str]:
    if not isinstance(given, str | os.PathLike):  # from Python: dates, or dates with their names
        named = given if isinstance(given, Mapping) else dict.fromkeys(given, UNNAMED)
        if hasattr(given, "country"):  # a calendar of the package holidays fills itself when asked
            for year in years:
                given.get(date(year, 1, 1))
        return _listed_days([f"{str(day)[:10]} {name}" for day, name in named.items()], "holidays")
    if Path(given).is_file():
        text = Path(given).read_text("utf-8-sig", errors="replace")
        return _listed_days(text.splitlines(), str(given))
    if not re.fullmatch(r"[A-Za-z]{2,3}(-[^./]+)?", str(given)):
        raise UserError(f"--holidays {given} is no file, and no country such as FR or US-MN")
    require("holidays", f"--holidays {given}", "holidays")
    from holidays import country_holidays

    country, _, region = str(given).partition("-")
    try:
        regions = country_holidays(country.upper()).subdivisions
    except NotImplementedError:
        raise UserError(f"--holidays {given}: {country} is no country's code, such as GB") from None
    region = next((name for name in regions if name.lower() == region.lower()), region)
    try:
        return dict(country_holidays(country.upper(), region or None, years))
    except NotImplementedError:
        choices = ", ".join(regions) or "none"
        raise UserError(f"--holidays {given}: the regions of {country} are {choices}") from None


def _listed_days(lines: list[str], source: str) -> dict[date, str]:
    """A date a line, perhaps with a name. A heading and lines that start with # are passed over."""
    days = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        heading = number == 1 and not re.search(r"\d", line)
        if heading or not line.strip(",;") or line.startswith("#"):
            continue
        match = re.fullmatch(DATED_LINE, line)
        try:
            days[date.fromisoformat(match[1] if match else "")] = match and match[2] or UNNAMED
        except ValueError:
            cause = f"{source}, line {number}: {line[:40]!r} starts with no date"
            raise UserError(f"{cause}: write 2024-12-25, or 2024-12-25,Christmas") from None
    if not days:
        raise UserError(f"{source} lists no day: write a date such as 2024-12-25 on each line")
    return days


def _on_steps(name: str, covariate: Series, series: Series, known: Known) -> np.ndarray:
    """A coarser value holds for its whole step, and finer ones are averaged: (steps, 1 or N)."""
    values = covariate.values
    if len(covariate.ids) > 1:  # of a long table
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
        raise UserError(f"{cause}: give its past too, and write yes and no as 1 and 0")
    lacking = np.flatnonzero(np.isnan(column[past:, read]).any(1))
    if len(lacking):
        cause = f"the covariate {name} has no value for {when(past + lacking[0])}"
        remedy = f"give it up to {when(known.steps - 1)}, or shorten --horizon"
        raise UserError(f"{cause}: {remedy}")
