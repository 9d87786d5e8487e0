"""A row for each sensor, with its steps across and no dates: --layout sensor-rows.

sensor,t0,t1,t2,...
A,7,4,2,...
"""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from data import DataArgs, Series, UserError
from extras.tables.layout.header import TOP, looks_like_ids
from extras.tables.layout.table import Table
from extras.tables.markers import to_readings
from extras.tables.names import has_word, listed, names_an_id, natural_order
from extras.tables.numbers import as_floats, as_text, holds_numbers
from extras.tables.sensors import given_columns
from extras.tables.stamps import is_date
from extras.tables.times import mostly
from harness.messages import say
from harness.reading import check_size

_LABELS = 16  # the columns at the left that may describe a sensor
_DAY_WORDS = "day|tag|jour|dia|dag"


def header_flags(cells: pd.DataFrame, cfg: DataArgs) -> DataArgs:
    """A row that counts evenly is a header, though it is all numbers."""
    if cfg.layout == "sensor-rows" and cfg.header == "auto":
        for row in cells[:TOP].to_numpy():
            numbers = as_floats(pd.Series(row[1:]))
            gaps = np.diff(numbers[np.isfinite(numbers)])
            if len(gaps) > len(row) / 2:
                return replace(cfg, header="yes") if gaps.min() == gaps.max() > 0 else cfg
    return cfg


def recognise(table: Table, cfg: DataArgs) -> Series:
    if cfg.channel or cfg.time_column:
        flag = "--channel" if cfg.channel else "--time-column"
        raise UserError(f"--layout sensor-rows reads the columns as steps: leave {flag} out")
    labels = _label_columns(table, cfg)
    cells = _without_remarks(table.cells, labels)
    dated = [name for name in labels if mostly(is_date, cells[name])]
    if dated:
        raise UserError(
            f"column {dated[0]} gives each row a time, so a row is no whole sensor:"
            " write --layout auto, or name it in --drop-columns"
        )
    steps = _in_order(cells.drop(columns=labels))
    check_size(steps.shape[1], len(steps))
    days = [name for name in labels if has_word(name, _DAY_WORDS)][:1]
    keys = given_columns(cells, cfg) or _id_columns(cells[labels], days)
    rows = pd.DataFrame(to_readings(steps, None, cfg, table.point))  # (rows, steps)
    if keys:
        rows.index = pd.Index(cells[keys].apply(as_text).agg("/".join, axis=1))
    if "" in rows.index:
        raise UserError(f"a row has no sensor in {keys[0]}: mend it, or see --drop-columns")
    if rows.index.has_duplicates:
        rows = _day_after_day(rows, cells[days])
        keys = keys + days
    first, last = steps.columns[[0, -1]]
    say(f"read as a row for each sensor. Sensors: {len(rows):,}. Readings: {first} to {last}.")
    left_out = [name for name in labels if name not in keys]
    if left_out:
        say(f"note: columns left out: {listed(left_out)} (see --sensor-column)")
    dead = rows.index[rows.isna().all(axis=1)]
    if len(dead):
        say(f"note: taken as sensors, though they have no reading: {listed(dead, 5)}")
    return Series(np.array(rows.to_numpy().T, order="C"), [str(name) for name in rows.index])


def _label_columns(table: Table, cfg: DataArgs) -> list[str]:
    """The columns that are no steps: unlike the others in name, or else in their cells."""
    cells = table.cells
    patterns = {name: re.sub(r"\d[\d.,eE+]*", "0", name) for name in cells}
    usual, often = Counter(patterns.values()).most_common(1)[0]
    labels = [name for name in cells if patterns[name] != usual and often > len(patterns) / 2]
    labels += [name for name in cells.columns[:_LABELS] if not holds_numbers(cells[name])]
    labels += given_columns(cells, cfg)
    first = cells.columns[0]
    if not labels and first not in cfg.keep_columns:
        turned = pd.DataFrame(cells.iloc[:, :1000].to_numpy().T, dtype=str)
        if names_an_id(first) or looks_like_ids(turned, cfg.keep_columns):
            say(f"note: {first} is taken as the sensors' ids (--keep-columns makes it a step)")
            return [first]
    return [name for name in cells if name in set(labels)]


def _without_remarks(cells: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """A row without readings is a dead sensor's, unless it is empty or follows an empty one."""
    filled = pd.DataFrame(cells.to_numpy() != "", cells.index, cells.columns)
    is_empty = ~filled.any(axis=1)
    has_readings = filled.drop(columns=labels).any(axis=1)
    is_past_the_end = ~has_readings[::-1].cummax()
    is_remark = (is_empty & is_past_the_end).cummax() | (is_empty & bool(labels))
    if is_remark.any():
        say(f"note: {is_remark.sum():,} rows without readings (empty, or a remark) are left out")
    return cells[~is_remark]


def _in_order(steps: pd.DataFrame) -> pd.DataFrame:
    """Steps that were sorted as text, t0, t1, t10, go by their numbers. Lags may count down."""
    ordered = sorted(steps, key=natural_order)
    is_numbered = len({re.sub(r"\d+", "0", name, count=1) for name in steps}) == 1
    if not is_numbered or list(steps) in (ordered, ordered[::-1]):
        return steps
    say("note: the columns are put in the order of their numbers")
    return steps[ordered]


def _id_columns(labels: pd.DataFrame, days: list[str]) -> list[str]:
    """As few as tell the rows apart, the likeliest first."""
    others = [name for name in labels if name not in days]
    likely = [name for name in others if names_an_id(name)]
    likely += [name for name in others if name not in likely and not holds_numbers(labels[name])]
    for count in range(1, len(likely)):
        if not labels.duplicated(likely[:count] + days).any():
            return likely[:count]
    return likely or others[:1]


def _day_after_day(rows: pd.DataFrame, days: pd.DataFrame) -> pd.DataFrame:
    """Join each sensor's rows in the order of their numbered days."""
    numbers = as_floats(days.iloc[:, 0]) if len(days.columns) else np.full(len(rows), np.nan)
    by_day = rows.set_index(numbers, append=True)
    if np.isnan(numbers).any() or by_day.index.has_duplicates:
        raise UserError(
            f"sensor {rows.index[rows.index.duplicated()][0]} has several rows: tell them apart"
            " with --sensor-column COLUMN,COLUMN, or number them in a column named day"
        )
    ids = rows.index.unique()
    every_day = pd.MultiIndex.from_product([ids, np.unique(numbers)])
    return pd.DataFrame(by_day.reindex(every_day).to_numpy().reshape(len(ids), -1), ids)
