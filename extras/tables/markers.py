"""From a table's cells to readings."""

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.numbers import is_typed, to_numbers
from harness.readings import as_numbers, blank_markers

_LARGEST = 1e15  # the squares of larger readings would overflow as they are summed


def to_readings(
    cells: pd.DataFrame, times: np.ndarray | None, cfg: DataArgs, point: bool
) -> np.ndarray:
    """(rows, columns) float32, with NaN for each cell that is empty, a word or a marker."""
    with np.errstate(over="ignore"):
        values = to_numbers(cells, cfg, point)
        named = [*as_numbers(cfg.markers), np.float32(cfg.marker)]
    huge = (values > _LARGEST) | (values < -_LARGEST)
    huge[huge] = ~np.isin(values[huge], named)
    for column in np.flatnonzero(huge.any(axis=0)):
        written = cells.iloc[:, column]
        rows = huge[:, column]
        if is_typed(written):  # there, infinity is no reading
            rows = rows & np.isfinite(written.to_numpy(float, na_value=np.nan))
        if rows.any():
            row = rows.argmax()
            cell = written.iloc[row]
            where = f"in row {row + 1:,} of the readings" if times is None else f"at {times[row]}"
            raise UserError(
                f"{cell} in column {written.name}, {where}, is over the limit of 1e15: mend it,"
                f" or add --missing={cell} if it stands for no reading"
            )
    blank_markers(values, cfg)
    return values
