"""Dates or times of day head the columns: a row for each sensor, or for each sensor and day.

site,date,0:00,1:00,2:00,...
A,2024-05-13,7,4,2,...
"""

import re

import pandas as pd

from data import DataArgs
from extras.tables.clocks import is_clock
from extras.tables.names import TOTAL, VALUE_NAMES, listed
from extras.tables.numbers import is_numeric
from extras.tables.stamps import is_date
from harness.messages import say

TIME = "time of reading"  # the two columns that a table gains as it is made long
VALUE = "value"


def recognise(cells: pd.DataFrame, cfg: DataArgs) -> pd.DataFrame | None:
    names = pd.Series(cells.columns, dtype=str)
    times = list(names[is_date(names) | is_clock(names)])
    if len(times) < max(len(names) / 2, 3) or cfg.layout in ("wide", "long"):
        return None
    say(f"note: the columns {times[0]} to {times[-1]} hold the {VALUE} at each {TIME}")
    return made_long(cells, dict(zip(times, times, strict=True)), cfg)


def made_long(cells: pd.DataFrame, times: dict[str, str], cfg: DataArgs) -> pd.DataFrame:
    """A row for each cell of the columns in `times`, which gives each one's time."""
    others = [name for name in cells if name not in times]
    named = {*cfg.time_column, *cfg.sensor_column.split(","), *cfg.drop_columns}
    totals = [name for name in others if name not in named and is_total(cells[name])]
    if totals:
        say(f"note: columns left out: {listed(totals)}")
    steps = [time for name, time in times.items() if name not in cfg.drop_columns]
    labels = [name for name in others if name not in totals]
    cells = without_footer(cells, labels, list(times)).drop(columns=totals).rename(columns=times)
    return cells.melt(labels, steps, TIME, VALUE)


def without_footer(cells: pd.DataFrame, labels: list[str], steps: list[str]) -> pd.DataFrame:
    """Leave out remarks and empty rows: they have no readings, and lack a label as well."""
    blank = cells[labels] == ""
    lacks_label = blank.loc[:, blank.mean() < 0.5].any(axis=1)
    is_footer = lacks_label & (cells[steps] == "").all(axis=1)
    remarks = (is_footer & ~blank.all(axis=1)).sum()
    if remarks:
        say(f"note: {remarks:,} rows without readings (a remark) are left out")
    return cells[~is_footer]


def is_total(column: pd.Series) -> bool:
    """Whether a column sums up its row. "Count date" and "Count site" only sound like it."""
    name = str(column.name)
    if re.search(
        r"(?i)date|day$|site|station|location|point|id$|direction", name
    ) or not is_numeric(column):
        return False
    return bool(re.fullmatch(VALUE_NAMES, name) or re.fullmatch(TOTAL, name))
