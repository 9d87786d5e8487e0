"""Numbers that are no readings, in tables and arrays alike: markers, outages, and wild cells."""

import numpy as np

from data import BENCHMARKS, DAY, DataArgs, Series
from harness.messages import counted, say

NINES = [10**digits - 1 for digits in range(3, 10)]
FULL_REGISTERS = [2**bits - 1 for bits in (8, 15, 16, 31, 32)]
HIGH_MARKERS = np.array([*NINES, *FULL_REGISTERS, 999.9, 9999.9], np.float32)
FAR_ABOVE = 3  # times the largest other reading
MOST_LOW_MARKERS = 3  # more distinct negative numbers than this are readings
WILD = 10  # times as far from the middle as any sensor's readings usually go
TINY = 1e-6  # of a sensor's large readings: less than that stands for 0

# ---- Markers: -1 among counts, or 9999 far above them --------------------------------------------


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


# ---- Zeros ---------------------------------------------------------------------------------------


def mend_zeros(series: Series, cfg: DataArgs) -> None:
    """In place. If 0 means no reading, cfg keeps that, for later files."""
    values = series.values
    for column in values.T:
        sizes = np.abs(column[np.isfinite(column) & (column != 0)])
        if len(sizes) and sizes.min() < TINY * sizes.max():
            column[np.abs(column) < TINY * np.quantile(sizes, 0.99, method="lower")] = 0
    if not cfg.missing and "none" not in cfg.markers and are_zeros_outages(series):
        found = f"{counted(int((values == 0).sum()), 'cell')} of 0, far below the other readings,"
        say(f"note: {found} count as missing (--missing nan keeps them as readings)")
        cfg.missing, cfg.marker = "0", 0.0


def are_zeros_outages(series: Series) -> bool:
    """As among speeds: the other readings stay far above 0, and the zeros keep no timetable."""
    zero = series.values == 0
    if series.interval >= DAY or len(zero) < 50 or not 0.002 < zero.mean() < 0.4:
        return False
    outages = others = 0
    for column, zeros in zip(series.values.T, zero.T, strict=True):
        readings = column[np.isfinite(column) & ~zeros]
        if zeros.any() and len(readings):
            low, middle = np.quantile(readings, [0.1, 0.5])
            small_counts = middle < 8 and not (readings % 1).any()
            is_steady = readings.min() > 0 and low > 0.4 * middle and not small_counts
            outages += zeros.sum() * is_steady
            others += zeros.sum() * (not is_steady)
    if outages <= 9 * others:
        return False

    # A place that closes does so each day or each week, and not at the other times.
    day = DAY // series.interval if series.interval else 1
    cycles = [steps for steps in ([day, 7 * day] if day > 1 else [7, 24, 168]) if steps < len(zero)]

    def recurrence(steps: int) -> float:
        return (zero[steps:] & zero[:-steps]).sum() / max(zero[steps:].sum(), 1)

    return not any(recurrence(x) > 0.6 > recurrence(x // 2) for x in cycles)


# ---- Wild cells ----------------------------------------------------------------------------------


def blank_wild_cells(series: Series, cfg: DataArgs, training: range) -> None:
    """In place. One such cell would set the scaler. Those of training are judged by training alone."""
    if cfg.data in BENCHMARKS or cfg.old_rules or "none" in cfg.markers:
        return
    values = series.values
    wild = np.zeros(values.shape, bool)
    middle, reach = usual_range(values[training.start : training.stop])
    if reach:
        wild = np.abs(values - middle) > WILD * reach
    if wild[training.stop :].any():  # the readings may have grown since
        middle, reach = usual_range(values[training.stop :])
        wild[training.stop :] &= np.abs(values[training.stop :] - middle) > WILD * reach
    if wild.any():
        step, sensor = np.argwhere(wild)[0]
        example = f"{values[step, sensor]:g} at step {step:,} of sensor {series.ids[sensor]}"
        found = f"{counted(int(wild.sum()), 'wild cell')}, such as {example}"
        say(f"note: missing from here on: {found} (--markers none keeps them as readings)")
        values[wild] = np.nan


def usual_range(values: np.ndarray) -> tuple[float, float]:
    """The middle of the readings, and the farthest from it that any sensor's usually go."""
    columns = [column[np.isfinite(column)] for column in values.T]
    columns = [column for column in columns if len(column)]
    middle = float(np.median([np.median(column) for column in columns] or [0]))
    distances = (np.abs(column[column != middle] - middle) for column in columns)
    reaches = [np.quantile(each, 0.99, method="lower") for each in distances if len(each)]
    return middle, max([*reaches, abs(middle)])
