"""Numbers that stand for no reading: -1 among counts, or 9999 far above them."""

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.numbers import is_typed, to_numbers
from harness.messages import say

NINES = [10**digits - 1 for digits in range(3, 10)]
FULL_REGISTERS = [2**bits - 1 for bits in (8, 15, 16, 31, 32)]
HIGH_MARKERS = np.array([*NINES, *FULL_REGISTERS, 999.9, 9999.9], np.float32)
FAR_ABOVE = 3  # times the largest other reading
MOST_LOW_MARKERS = 3  # more distinct negative numbers than this are readings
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


def blank_markers(values: np.ndarray, cfg: DataArgs) -> None:
    """Set the markers of (rows, columns) to NaN, in place. cfg keeps them, for later files."""
    if "none" in cfg.markers:
        return
    named = [*as_numbers(cfg.markers), np.float32(cfg.marker)]
    readings = np.where(np.isin(values, named) | np.isinf(values), np.nan, values)
    signed = np.array([is_signed(column) for column in readings.T])
    low = low_markers(readings, signed)
    high = high_markers(readings)
    marked = np.isin(values, [*named[:-1], *high]) | (np.isin(values, low) & ~signed)
    if not marked.any():
        return
    found = [np.format_float_positional(marker, trim="-") for marker in np.unique(values[marked])]
    say(
        f"note: {marked.sum():,} cells of {' or '.join(found)} count as missing, like --missing"
        " (--markers none keeps them as readings)"
    )
    values[marked] = np.nan
    if not signed.any():
        cfg.markers = tuple(dict.fromkeys([*cfg.markers, *found]))


def as_numbers(texts: tuple[str, ...]) -> list[np.float32]:
    numbers = []
    for text in texts:
        try:
            numbers.append(np.float32(text))
        except ValueError:  # a word, which to_numbers has dealt with
            continue
    return numbers


def is_signed(readings: np.ndarray) -> bool:
    """Whether the negative numbers among these are too varied to be markers."""
    negative = np.unique(readings[readings < 0])
    fractions = (negative % 1 != 0) & ~np.isin(-negative, HIGH_MARKERS)
    return len(negative) > MOST_LOW_MARKERS or bool(fractions.any())


def low_markers(readings: np.ndarray, signed: np.ndarray) -> list[np.float32]:
    """The few negative numbers of the columns that have no others. `signed` marks the rest."""
    counts = readings[:, ~signed]
    negative, often = np.unique(counts[counts < 0], return_counts=True)
    if not len(negative) or is_signed(negative):
        return []
    stands_out = often.sum() > 2 + 2 * np.isin(counts, (0, 1)).sum()
    if signed.mean() >= 0.5 and not stands_out:  # like the other columns, these reach below zero
        return []
    # Differences and temperatures thin out below zero, or reach as far below it as above.
    is_run = len(negative) > 1 and (negative == np.arange(-len(negative), 0)).all()
    thins_out = is_run and (np.diff([*often, (counts == 0).sum()]) >= 0).all()
    balanced = negative[0] > -9 and 0 < np.nanmax(counts) <= -negative[0]
    if thins_out or balanced:
        numbers = " ".join(f"{number:g}" for number in negative)
        say(
            f"note: negative numbers count as readings (if they mean none, add --markers {numbers})"
        )
        return []
    return list(negative)


def high_markers(readings: np.ndarray) -> list[np.float32]:
    suspect = np.isin(readings, HIGH_MARKERS)
    largest = np.max(readings, where=~suspect & ~np.isnan(readings), initial=0)
    if largest == 0:
        return []
    return [marker for marker in np.unique(readings[suspect]) if marker > FAR_ABOVE * largest]
