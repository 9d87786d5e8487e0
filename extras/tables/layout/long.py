"""A row for each reading: its time, its sensor and its value.

time,sensor,count
2024-05-13 08:00,A,12
"""

import re

import pandas as pd

from data import DataArgs, Series, UserError
from extras.tables.columns import FEW_CODES, conventional_reading, is_code, is_sensor
from extras.tables.grid import on_grid
from extras.tables.layout.service_day import on_calendar_days
from extras.tables.layout.table import Table, show_work
from extras.tables.markers import to_readings
from extras.tables.names import CODE_WORDS, VALUE_NAMES, has_word, listed, natural_order
from extras.tables.plausible import check_long
from extras.tables.sensor_ids import sensor_ids
from extras.tables.sensors import find_sensor_columns
from extras.tables.times import Times
from harness.messages import say


def recognise(table: Table, cfg: DataArgs) -> Series | None:
    if table.times is None or cfg.layout == "wide":
        return None
    keys = find_sensor_columns(table.cells, table.times, cfg)
    if not keys and cfg.layout == "long":
        raise UserError("no column seems to name the sensors: give it with --sensor-column")
    return long_series(table.cells, keys, table.times, cfg, table.point) if keys else None


def long_series(
    table: pd.DataFrame, keys: list[str], times: Times, cfg: DataArgs, point: bool
) -> Series:
    names, keys = sensor_ids(table, keys, times, cfg)
    reading = find_reading(table.drop(columns=keys), names, times, cfg)
    rows = names.value_counts()
    sensors = f"{len(rows):,}, named in {' and '.join(keys)}"
    show_work(Table(table, times, True, point), "long", sensors, reading, [*keys, reading])
    rare = rows.index[rows < rows.median() / 20]
    if len(rare):
        rare_ids = listed(map(repr, rare), 9)
        say(f"note: these sensors have very few rows, so their ids may be mistyped: {rare_ids}")
    ids = sorted(rows.index, key=natural_order)  # so that the order of the rows does not matter
    columns = pd.Index(ids).get_indexer(names)
    values = to_readings(table[[reading]], times.local, cfg, point)
    local = on_calendar_days(times, columns, cfg)
    series = on_grid(values, ids, local, times.offsets, cfg, columns)
    series.file_order = list(names.unique())
    check_long(series, keys, reading, cfg)
    return series


def find_reading(cells: pd.DataFrame, names: pd.Series, times: Times, cfg: DataArgs) -> str:
    """The column of readings. Each test narrows the choice, unless it would leave none."""
    chosen = cfg.channel or conventional_reading(cells, times)
    if chosen:
        return str(chosen)
    tests = [
        lambda name: cells[name].groupby(names).nunique().max() > 1,  # else it describes the sensor
        lambda name: not is_code(cells[name]),
        lambda name: cells[name].nunique() > FEW_CODES or not has_word(name, CODE_WORDS),
        lambda name: re.fullmatch(VALUE_NAMES, name),
    ]
    columns = [name for name in cells if is_sensor(cells[name], times, False, cfg)]
    for test in tests:
        if len(columns) > 1:
            columns = [name for name in columns if test(name)] or columns
    if len(columns) != 1:
        choices = listed(columns or cells.columns, 20)
        raise UserError(
            f"choose the column of readings with --channel: {choices}"
            " (or count the rows with --repeats count)"
        )
    return columns[0]
