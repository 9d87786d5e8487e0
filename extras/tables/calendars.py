"""A calendar beside the readings, such as a column of holidays, may run on past the last of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from extras.tables.layout.table import Table
from extras.tables.names import listed
from extras.tables.numbers import as_floats, is_blank, is_typed
from extras.tables.times import Times
from harness.console import say
from harness.sources import DataConfig

_KINDS_OF_DAY = 7


def without_calendar(table: Table, sensors: list[str], cfg: DataConfig) -> tuple[Table, list[str]]:
    """A wide table up to its last reading, if a calendar runs on; and the true sensors."""
    if table.times is None:
        return table, sensors
    cells = table.cells
    days = table.times.local.astype("datetime64[D]")
    lasting = cells.columns[_filled(cells[days == days.max()]).any(axis=0)]
    ended = [name for name in sensors if name not in lasting]
    if not ended or not set(lasting).isdisjoint(cfg.keep_columns):
        return table, sensors
    is_read = _filled(cells[ended]).any(axis=1)
    if not is_read.any():
        return table, sensors
    local, offsets, columns = table.times
    last = local[is_read].max()
    keep = local <= last
    going_on = [name for name in sensors if name in lasting]
    if len(going_on) > max(len(ended), _KINDS_OF_DAY):
        return table, sensors
    is_long = days.max() - days[keep].max() >= np.timedelta64(3, "D")
    calendar = [name for name in going_on if _is_calendar(cells[name], days, is_long)]
    # A formula, such as a total, says 0 in rows that await their readings.
    zeros = [name for name in going_on if is_long and (as_floats(cells[name])[~keep] == 0).all()]
    alive = [name for name in going_on if name not in calendar + zeros]
    if alive and is_long and len(alive) <= len(ended):
        say(
            f"note: only {listed(alive, 5)} goes on after {last} (if it is no sensor, see --drop-columns)"
        )
    ahead = going_on + [
        name for name in lasting if name not in sensors and cells[name].nunique() > 1
    ]
    if alive or not ahead:
        return table, sensors
    say(
        f"note: {listed(ahead, 5)} runs on past the last reading, at {last}, as a"
        f" calendar does: the {(~keep).sum():,} later rows are left out"
    )
    rest = [name for name in sensors if name not in calendar]
    times = Times(local[keep], None if offsets is None else offsets[keep], columns)
    return replace(table, cells=cells[keep].reset_index(drop=True), times=times), rest


def _filled(cells: pd.DataFrame) -> np.ndarray:
    said = [
        column.notna() if is_typed(column) else ~is_blank(column) for _, column in cells.items()
    ]
    return np.column_stack(said)


def _is_calendar(column: pd.Series, days: np.ndarray, runs_far: bool) -> bool:
    """Whether a column has one of a few values for each day. A quiet sensor has more than two."""
    most = _KINDS_OF_DAY if runs_far else 2
    return column.nunique() <= most and column.groupby(days).nunique().max() == 1
