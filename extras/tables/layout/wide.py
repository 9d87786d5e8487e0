"""A row for each step, and a column for each sensor. Any table that is nothing else is this.

time,A,B
2024-05-13 08:00,12,7
"""

import numpy as np

from data import Series
from extras.tables.columns import sensor_columns
from extras.tables.grid import on_grid
from extras.tables.layout.service_day import on_calendar_days
from extras.tables.layout.table import Table, show_work
from extras.tables.markers import blank_markers
from extras.tables.names import listed
from extras.tables.numbers import to_numbers
from harness.console import UserError
from harness.reading import check_size
from harness.sources import DataConfig


def recognise(table: Table, cfg: DataConfig) -> Series:
    names = sensor_columns(table.cells, table.times, table.headed, cfg)
    if not names:
        raise UserError(
            f"no column holds readings ({listed(table.cells, 5)}): check the delimiter,"
            " or name some with --keep-columns"
        )
    show_work(table, "wide", f"{len(names):,}, a column each", listed(names, 4), names)
    check_size(len(table.cells), len(names))
    values = to_numbers(table.cells[names], cfg, table.point)
    blank_markers(values, cfg)
    ids = names if table.headed else [str(n) for n in range(len(names))]
    if table.times is None:
        return Series(values, ids)
    local = on_calendar_days(table.times, np.zeros(len(values), int), cfg)
    return on_grid(values, ids, local, table.times.offsets, cfg)
