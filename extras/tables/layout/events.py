"""A row for each vehicle or person. --repeats count counts the rows of each step.

time,lane,speed
2024-05-13 08:00:17,1,52
"""

import numpy as np
import pandas as pd

from data import DataArgs, Series, UserError
from extras.tables.grid import on_grid
from extras.tables.layout.service_day import on_calendar_days
from extras.tables.layout.table import Table, show_work
from extras.tables.names import natural_order
from extras.tables.sensor_ids import sensor_ids
from extras.tables.sensors import given_columns
from harness.messages import say

_ALL = "count"  # the id of the one sensor, if no column names any


def recognise(table: Table, cfg: DataArgs) -> Series | None:
    if cfg.repeats != "count":
        return None
    if table.times is None:
        raise UserError("--repeats count needs the time of each row: name it with --time-column")
    if not cfg.seconds:
        raise UserError("--repeats count needs the length of a step: add --interval 1h, say")
    if cfg.channel:
        raise UserError(
            f"--repeats count reads no column: to add up {cfg.channel}, use --repeats sum"
        )
    keys = given_columns(table.cells, cfg)
    names = pd.Series(_ALL, table.cells.index)
    if keys:
        names, keys = sensor_ids(table.cells, keys, table.times, cfg)
    ids = sorted(names.unique(), key=natural_order)
    sensors = f"{len(ids):,}, named in {' and '.join(keys)}" if keys else "1, for all rows"
    show_work(table, "long", sensors, "the number of rows in each step", keys)
    columns = pd.Index(ids).get_indexer(names)
    local = on_calendar_days(table.times, columns, cfg)
    say(f"note: {len(names):,} rows are counted, and a step without a row reads 0")
    ones = np.ones((len(names), 1), np.float32)
    return on_grid(ones, ids, local, table.times.offsets, cfg, columns)
