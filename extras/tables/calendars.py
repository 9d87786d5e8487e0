"""A calendar beside the readings, such as a column of holidays, may run on past the last of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from data import DataArgs
from extras.tables.layout.table import Table
from extras.tables.names import listed
from extras.tables.numbers import as_floats, as_text, is_blank
from extras.tables.times import Times
from harness.messages import say

_KINDS_OF_DAY = 7


def without_calendar(table: Table, sensors: list[str], cfg: DataArgs) -> tuple[Table, list[str]]:
    """A wide table up to its last reading, if a calendar runs on; and the true sensors."""
    if table.times is None:
        return table, sensors
    cells = table.cells
    days = table.times.local.astype("datetime64[D]")
    lasting = cells.columns[_filled(cells[days == days.max()]).any(axis=0)]
    ended = [name for name in sensors if name not in lasting]
    going_on = [name for name in sensors if name in lasting]
    is_asked_for = not set(lasting).isdisjoint(cfg.keep_columns)
    if not ended or is_asked_for or len(going_on) > max(2 * len(ended), _KINDS_OF_DAY):
        return table, sensors
    is_read = _filled(cells[ended]).any(axis=1)
    if not is_read.any():
        return table, sensors

    local, offsets, columns = table.times
    last = local[is_read].max()
    keep = local <= last
    runs_far = days.max() - days[keep].max() >= np.timedelta64(3, "D")
    calendar = [name for name in going_on if _is_calendar(cells[name], days, runs_far)]
    # A formula, such as a total, says 0 in rows that await their readings.
    zeros = [name for name in going_on if runs_far and (as_floats(cells[name])[~keep] == 0).all()]
    alive = [name for name in going_on if name not in calendar + zeros]
    labels = [name for name in lasting if name not in sensors and cells[name].nunique() > 1]
    hardly_varies = labels or any(cells[name].nunique() <= _KINDS_OF_DAY for name in going_on)
    if alive and (hardly_varies or len(alive) <= len(ended)):
        say(
            f"note: only {listed(going_on, 5)} goes on after {last}, and is taken for sensors,"
            " so a forecast begins after its last row (see --covariates, --drop-columns)"
        )
    if alive or not going_on + labels:
        return table, sensors

    say(
        f"note: {listed(going_on + labels, 5)} runs on past the last reading, at {last}, as a"
        f" calendar does: the {(~keep).sum():,} later rows are left out (a forecast uses it with --covariates)"
    )
    times = Times(local[keep], None if offsets is None else offsets[keep], columns)
    table = replace(table, cells=cells[keep].reset_index(drop=True), times=times)
    return table, [name for name in sensors if name not in calendar]


def _filled(cells: pd.DataFrame) -> np.ndarray:
    codes, distinct = pd.factorize(cells.to_numpy().ravel(), use_na_sentinel=False)
    return ~is_blank(as_text(pd.Series(distinct))).to_numpy()[codes].reshape(cells.shape)


def _is_calendar(column: pd.Series, days: np.ndarray, runs_far: bool) -> bool:
    """Whether a column has one of a few values for each day. A quiet sensor has more than two."""
    most = _KINDS_OF_DAY if runs_far else 2
    return column.nunique() <= most and column.groupby(days).nunique().max() == 1
