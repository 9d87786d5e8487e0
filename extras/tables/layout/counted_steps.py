"""A long table without dates: a number counts each sensor's steps.

unique_id,ds,y
north,1,7
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from data import DataArgs, Layout, Series, UserError
from extras.tables.layout import long, wide
from extras.tables.layout.date_parts import is_even, undated_parts
from extras.tables.layout.table import Table
from extras.tables.names import ID_WORDS, PLAIN_SENSOR_NAMES, has_word, names_a_step, names_an_id
from extras.tables.numbers import as_floats, as_text, holds_numbers, whole_numbers
from extras.tables.times import Times, free_columns
from harness.messages import say

MOST_COLUMNS = 50  # a wider table is searched only if it names an id
# The least share of (sensor, step) pairs with a row, for a column without a telling name.
FULL = 0.7


def recognise(table: Table, cfg: DataArgs) -> Series | None:
    if table.times is not None or cfg.layout == "wide":
        return None
    cells = table.cells
    is_asked_for = cfg.time_column or cfg.sensor_column or cfg.layout == "long"
    if cells.shape[1] > MOST_COLUMNS and not is_asked_for and not any(map(names_an_id, cells)):
        return None
    labels = [
        name for name in cells if name not in cfg.keep_columns and may_name_sensors(cells[name])
    ]
    for columns, steps in candidates(cells, cfg):
        others = [name for name in cells if name not in columns]
        is_named = bool(cfg.time_column) or all(map(names_a_step, columns)) or len(columns) > 1
        if is_step_beside_id(steps, cells[others], labels, is_named, cfg):
            return read(replace(table, cells=cells[others]), columns, steps, cfg, "long")
    refuse_ids_without_steps(cells, labels, cfg)
    if cfg.time_column:
        return one_row_a_step(table, cfg)
    return None


def may_name_sensors(column: pd.Series) -> bool:
    if not 1 < column.nunique() <= len(column) / 2:
        return False
    name = str(column.name)
    is_id = has_word(name, ID_WORDS) or is_even(
        column
    )  # else Stop may count the people at the stop
    return (names_an_id(name) and is_id) or not holds_numbers(column)


def candidates(cells: pd.DataFrame, cfg: DataArgs) -> list[tuple[list[str], np.ndarray]]:
    """Columns that may count steps, the likeliest first, and the step that they give each row."""
    free = free_columns(cells, cfg)
    found = []
    parts = undated_parts(cells[free]) or day_and_clock(cells[free], cfg)
    if parts:
        return [(parts, combined_steps(cells[parts]))]
    for name in sorted(free, key=lambda name: (not names_a_step(name), -cells[name].nunique())):
        steps = as_steps(cells[name])
        if steps is not None and (names_a_step(name) or cfg.time_column or not names_an_id(name)):
            found.append(([name], steps))
    return found


def day_and_clock(cells: pd.DataFrame, cfg: DataArgs) -> list[str]:
    """A numbered day, and a number within it."""
    if len(cfg.time_column) > 1:
        names = list(cells.columns)
    else:
        names = [name for name in cells if re.fullmatch(r"(?i)day|tag|jour|d[ií]a|dag", name)][:1]
        names += [name for name in cells if has_word(name, "time|interval|slot|secs?|seconds?")][:1]
    are_numbers = all(whole_numbers(cells[name]) is not None for name in names)
    return names if len(set(names)) > 1 and are_numbers and is_even(cells[names[-1]]) else []


def combined_steps(parts: pd.DataFrame) -> np.ndarray:
    """Steps from columns such as day and hour, from the coarsest down."""
    ranks = pd.DataFrame({name: ranked(column) for name, column in parts.items()})
    *coarse, fine = ranks.columns
    count = ranks[fine].max() + 1
    if 24 < count <= 31:  # days of months, which differ in length
        return ranks.groupby([*coarse, fine]).ngroup().to_numpy()
    steps = ranks.groupby(coarse).ngroup().to_numpy() * count + ranks[fine].to_numpy()
    return steps - steps.min()


def ranked(column: pd.Series) -> np.ndarray:
    """Numbers by their size; names, as of months, by where they first come."""
    numbers = as_floats(column)
    if np.isnan(numbers).any():
        return pd.factorize(column, use_na_sentinel=False)[0]
    return np.unique(numbers, return_inverse=True)[1]


def as_steps(column: pd.Series) -> np.ndarray | None:
    """Evenly spaced whole numbers, or months (2024-05), quarters and weeks, counted from 0."""
    if as_text(column.head(9)).str.fullmatch(r"(?:19|20)\d\d[-/ ]?[-/MQW]\d\d?").all():
        found = as_text(column).str.extract(r"(\d{4})\D+(\d+)").astype(float).fillna(0)
        return found.groupby([0, 1]).ngroup().to_numpy()
    numbers = whole_numbers(column)
    if numbers is None or len(numbers) < 2 or np.isnan(as_floats(column)).any():
        return None
    gaps = np.diff(numbers).astype(np.int64)
    unit = np.gcd.reduce(gaps)
    if (gaps == unit).mean() < FULL:
        return None
    return (as_floats(column) - numbers[0]).astype(np.int64) // unit


def is_step_beside_id(
    steps: np.ndarray, others: pd.DataFrame, labels: list[str], is_named: bool, cfg: DataArgs
) -> bool:
    """Whether the steps come once for each of several sensors."""
    often = np.unique(steps, return_counts=True)[1]
    if cfg.sensor_column or cfg.layout == "long":
        return is_named or often.max() <= np.median(often) / FULL
    if others.shape[1] < 2 or (often > 1).mean() < 0.2:
        return False
    labels = [name for name in labels if name in others]
    if is_named and labels and others[labels].assign(_step=steps).duplicated().mean() < 0.25:
        return True
    if len(steps) < FULL * len(often) * often.max():  # readings are not so even
        return False
    for name in others:
        is_complete = len(steps) >= FULL * len(often) * others[name].nunique()
        if is_complete and not pd.DataFrame({"step": steps, "id": others[name]}).duplicated().any():
            return True
    return False


def read(
    table: Table, columns: list[str], steps: np.ndarray, cfg: DataArgs, layout: Layout
) -> Series:
    """Read the steps as seconds, and then forget that they were."""
    say(
        f"note: the time in {' and '.join(columns)} is a count of steps, without dates"
        " (see --interval, --start-time)"
    )
    times = Times(steps.astype("datetime64[s]"), None, columns)
    flags = replace(cfg, interval="1s", layout=layout, time_zone="", day_start="00:00", snap=False)
    table = replace(table, times=times)
    series = long.recognise(table, flags) or wide.recognise(table, flags)
    cfg.decimal = flags.decimal
    cfg.markers = flags.markers
    return Series(series.values, series.ids)


def one_row_a_step(table: Table, cfg: DataArgs) -> Series:
    """A wide table whose --time-column counts steps."""
    found = candidates(table.cells, cfg)
    if not found:
        raise UserError(
            f"--time-column {' '.join(cfg.time_column)} holds no dates that can be read"
        )
    columns, steps = found[0]
    return read(
        replace(table, cells=table.cells.drop(columns=columns)), columns, steps, cfg, "wide"
    )


def refuse_ids_without_steps(cells: pd.DataFrame, labels: list[str], cfg: DataArgs) -> None:
    """Rows of several sensors must not pass as one sensor's steps."""
    plain = [name for name in cells if re.fullmatch(PLAIN_SENSOR_NAMES, name)]
    ids = [
        name for name in plain if name not in cfg.keep_columns and cells[name].duplicated().any()
    ]
    ids += [
        name for name in labels if names_an_id(name) and not has_word(name, "day|type|status|error")
    ]
    if cfg.layout == "long":
        raise UserError("--layout long needs times or numbered steps: name them with --time-column")
    for name in filter(names_a_step, cells if ids else ()):
        unread = cells[name][np.isnan(as_floats(cells[name]))]
        if len(unread) and whole_numbers(cells[name]) is not None:
            raise UserError(f"{unread.iloc[0]!r} in column {name} is no step's number: mend it")
    kept = [name for name in cfg.keep_columns if name in cells and names_a_step(name)]
    if ids and kept:
        raise UserError(
            f"{kept[0]} counts the steps of the sensors in {ids[0]}, and is no sensor itself:"
            " take it out of --keep-columns, or retrain the model that took it for one"
        )
    if cfg.sensor_column or ids:
        name = cfg.sensor_column or ids[0]
        raise UserError(
            f"column {name} names sensors, so the table needs times or numbered steps too:"
            " see --time-column, or add --layout wide if each row is a step"
        )
