"""The last guard: a result that no real table would give is refused, with the likeliest flag.

Each refusal also names a flag that confirms the result. A trained model's ids, which come in
--keep-columns, confirm it too: its recent readings may be few.
"""

import re
from importlib.util import find_spec

import numpy as np
import pandas as pd

from data import DAY, DataArgs, Series, UserError
from extras.tables.clocks import is_clock
from extras.tables.layout.table import Table
from extras.tables.names import DATE_NAMES, PLACE_WORDS, has_word, names_an_id
from extras.tables.numbers import as_floats, holds_numbers, is_number, is_plain
from extras.tables.times import free_columns, mostly
from harness.reading import check_rows_are_steps

_NEARLY_ALL = 0.9
_MOST = 0.75
_FEWEST = 8  # steps or sensors; a smaller table shows no pattern
_LAST_YEAR = np.datetime64("2200")


def check_wide(series: Series, table: Table, cfg: DataArgs) -> None:
    if table.times is None:
        check_rows_are_steps(series.values.shape, cfg)
    if cfg.keep_columns:
        return
    if table.times is None and not (cfg.start or cfg.ignore_dates):
        _check_no_times(table.cells, cfg)
    if cfg.layout == "auto" and table.times is None:
        _check_rows_are_steps(series, table.cells)
    share = _missing_beside_others(series)
    if cfg.layout == "auto" and share >= _NEARLY_ALL:
        raise UserError(
            f"{share:.0%} of the cells hold no reading: name the column of readings with --channel,"
            " or the others with --drop-columns; if they are right, add --layout wide"
        )
    _check_steps(series, cfg)


def check_long(series: Series, keys: list[str], reading: str, cfg: DataArgs) -> None:
    if cfg.keep_columns:
        return
    share = _missing_beside_others(series)
    if share == 1 and not cfg.channel:
        raise UserError(f"column {reading} holds no reading: name another with --channel")
    key = ",".join(keys)
    if share >= (_NEARLY_ALL if has_word(key, PLACE_WORDS) else _MOST) and not cfg.sensor_column:
        raise UserError(
            f"column {key} gives {len(series.ids):,} sensors, which lack {share:.0%} of their"
            " readings: name the sensors' column with --sensor-column, or add --layout wide if"
            f" there is none; if they are right, add --sensor-column {key}"
        )
    _check_steps(series, cfg)


def _missing_beside_others(series: Series) -> float:
    """The share of missing readings at the steps that have any."""
    missing = np.isnan(series.values).mean(axis=1)
    if len(missing) < _FEWEST:
        return 0
    return float(missing[missing < 1].mean()) if (missing < 1).any() else 1


def _check_steps(series: Series, cfg: DataArgs) -> None:
    if series.times is None or series.interval == 0:
        return
    if series.times[0] > _LAST_YEAR:
        raise UserError(
            f"the times begin at {series.times[0]}: write years of the Gregorian calendar,"
            " or see --date-order, --time-column, --ignore-dates"
        )
    empty = np.isnan(series.values).all(axis=1)
    if cfg.interval or len(empty) < _FEWEST or empty.all():
        return
    holes = np.count_nonzero(empty[1:] & ~empty[:-1])
    is_odd = series.interval < 300 or DAY % series.interval
    is_scattered = is_odd and holes > 0.25 * (~empty).sum()  # as rows are that come at random
    if empty.mean() >= (0.4 if is_scattered else _NEARLY_ALL):
        raise UserError(
            f"with a step every {series.interval}s, {empty.mean():.0%} of the steps have no reading."
            " If a row is one vehicle or person, add --repeats count --interval 1h; to gather"
            f" readings, --snap --interval 1h; if the steps are right, --interval {series.interval}s"
        )


def _check_no_times(cells: pd.DataFrame, cfg: DataArgs) -> None:
    """For a table in which no times were found."""
    for name in free_columns(cells, cfg):
        column = cells[name]
        example = str(column.iloc[len(column) // 2])
        is_first = name == cells.columns[0]
        may_be = (
            not is_plain(column) or re.fullmatch(DATE_NAMES, name) or (is_first and _rises(column))
        )
        if may_be and column.nunique() >= _FEWEST and mostly(_is_like_time, column):
            babel = "" if find_spec("babel") else " For months' names, pip install babel."
            raise UserError(
                f"column {name} looks like times, but {example!r} cannot be read: write 2024-01-31"
                f" 08:00, or add --start-time and --interval, or --drop-columns {name}.{babel}"
            )


def _is_like_time(text: pd.Series) -> pd.Series:
    """With a time of day, or a day, a month and a year. Months and weeks alone only order rows."""
    has_clock = text.str.contains(r"\d:[0-5]\d") | is_clock(text)
    has_three_numbers = text.str.contains(r"\d\D+\d\d?\D+\d\d|\d{4}\D+\d\d?\D+\d")
    has_month = text.str.contains(r"\d\W*[^\W\d]+\D*(?:19|20)\d\d|(?:19|20)\d\d\W+[^\W\d]{3}\D*\d")
    lacks_year = text.str.fullmatch(r"\D*\d\d?(?:/\d\d?|\.\d\d?\.|[-. ]+[^\W\d]{3,}\.?)")
    is_long_number = text.str.fullmatch(r"(?:19|20)\d{5,}")
    is_written = (has_clock | has_three_numbers | has_month | lacks_year) & ~is_number(text)
    return is_long_number | is_written


def _rises(column: pd.Series) -> bool:
    """Whether numbers rise as times do: always, but not as row numbers."""
    steps = np.diff(as_floats(column))
    return bool((steps >= 0).all() and (steps > 1).any())


def _check_rows_are_steps(series: Series, cells: pd.DataFrame) -> None:
    steps, sensors = series.values.shape
    if not _FEWEST <= sensors >= steps >= 2:
        return
    diagonal = series.values.diagonal()
    if steps == sensors and (diagonal == diagonal[0]).all() and diagonal[0] in (0, 1):
        raise UserError(
            f"the table has as many sensors as rows, {steps:,}, like a graph's matrix:"
            " give that with --graph, or add --layout wide if each row is a step"
        )
    first = cells.iloc[:, 0]
    if first.is_unique and (names_an_id(str(first.name)) or not holds_numbers(first)):
        raise UserError(
            f"there are {sensors:,} sensors for {steps:,} rows, and column {first.name} seems to name"
            " a sensor in each: turn the table with --layout sensor-rows;"
            " if each row is a step, add --layout wide"
        )
