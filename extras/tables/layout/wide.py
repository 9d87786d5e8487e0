"""A row for each step, and a column for each sensor. Any table that is nothing else is this.

time,A,B
2024-05-13 08:00,12,7
"""

import numpy as np

from data import DataArgs, Series, UserError
from extras.tables.calendars import without_calendar
from extras.tables.columns import constant_ids, note_doubtful, sensor_columns
from extras.tables.grid import on_grid
from extras.tables.layout.service_day import on_calendar_days
from extras.tables.layout.table import Table, show_work
from extras.tables.markers import to_readings
from extras.tables.names import listed
from extras.tables.plausible import check_wide
from harness.reading import check_size


def recognise(table: Table, cfg: DataArgs) -> Series:
    names = sensor_columns(table.cells, table.times, table.headed, cfg)
    if not names:
        raise UserError(
            f"no column holds readings ({listed(table.cells, 5)}): check the delimiter,"
            " name some with --keep-columns, or count the rows with --repeats count"
        )
    constant = constant_ids(table.cells[names], table.before_time, cfg) if table.headed else []
    names = [name for name in names if name not in constant]
    table, names = without_calendar(table, names, cfg)
    note_doubtful(table.cells[names].drop(columns=list(cfg.keep_columns), errors="ignore"))
    show_work(table, "wide", f"{len(names):,}, a column each", listed(names, 4), names)
    check_size(len(table.cells), len(names))
    stamps = None if table.times is None else table.times.local
    values = to_readings(table.cells[names], stamps, cfg, table.point)
    ids = names if table.headed else [str(n) for n in range(len(names))]
    if table.times is None:
        series = Series(values, ids)
    else:
        local = on_calendar_days(table.times, np.zeros(len(values), int), cfg)
        series = on_grid(values, ids, local, table.times.offsets, cfg)
    check_wide(series, table, cfg)
    return series
