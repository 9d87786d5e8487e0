"""Which columns hold readings, and which hold row numbers, ids, codes or the calendar."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.layout.date_parts import undated_parts
from extras.tables.names import (
    CLOCK_NAMES,
    CODE_WORDS,
    COMMON_WORDS,
    DATE_NAMES,
    FILLER_WORDS,
    ID_WORDS,
    NOT_SENSORS,
    PLACE_WORDS,
    QUANTITIES,
    has_word,
    listed,
    names_a_step,
    names_an_id,
    words,
)
from extras.tables.numbers import as_floats, as_text, holds_numbers, is_blank, words_in
from extras.tables.stamps import UNIX_SECONDS
from extras.tables.times import Times
from harness.messages import say
from harness.readings import HIGH_MARKERS

FEW_CODES = 6  # distinct values
ENOUGH_ROWS = 24  # to tell a column with few values from a short one
NO_READING = {"undefined", "offline", "no value", "no reading"}
_ROAD_WORDS = r"route|road|highway|freeway|fwy|lanes?|dir|direction|district|county|region|zone"
_ROAD_WORDS += r"|postmile|milepost|km|land|richtung|strasse|zst"


def is_sensor(column: pd.Series, times: Times | None, headed: bool, cfg: DataArgs) -> bool:
    """Whether a column holds numbers that neither count the rows nor tell the time."""
    name = str(column.name)
    if name in cfg.keep_columns:
        return True
    if re.fullmatch(NOT_SENSORS, name) or not holds_numbers(column):
        return False
    numbers = as_floats(column)
    if counts_rows(name, numbers):
        return False
    if headed and re.fullmatch(r"column \d+", name):
        if not is_blank(as_text(column)).all():
            raise UserError(
                f"{name} has readings but no name:"
                " a row may have a cell too many. See --drop-columns"
            )
        return False
    return times is None or not tells_the_time(name, numbers, times)


def counts_rows(name: str, numbers: np.ndarray) -> bool:
    gaps = np.diff(np.sort(numbers))
    if len(numbers) <= 5:
        return False
    return (gaps == 1).all() or (names_a_step(name) and gaps[0] > 0 and (gaps == gaps[0]).all())


def tells_the_time(name: str, numbers: np.ndarray, times: Times) -> bool:
    if np.isnan(numbers).any():
        return False
    if numbers.min() > UNIX_SECONDS[0]:
        return bool(re.fullmatch(DATE_NAMES, name) or re.fullmatch(CLOCK_NAMES, name))
    if not 0 <= numbers.min() <= numbers.max() <= 2200 or (numbers % 1).any():
        return False
    if not np.ptp(numbers):  # a constant sensor may equal the month by chance, but hardly the year
        is_month = re.fullmatch(r"(?i)mo|mon|mn?th|mois|mes|mese|maand", name)
        at = pd.DatetimeIndex(times.local)
        return bool(((at.month if is_month else at.year) == numbers).all())
    sample = slice(None, None, len(numbers) // 1000 + 1)
    if not np.ptp(numbers[sample]):
        sample = slice(None)
    at = pd.DatetimeIndex(times.local[sample])
    weekdays = [
        at.day_of_week,
        at.day_of_week + 1,
        (at.day_of_week + 1) % 7,
        (at.day_of_week + 1) % 7 + 1,
    ]
    parts = [at.year, at.month, at.day, at.day_of_year, at.hour, at.minute, *weekdays]
    return any((numbers[sample] == part).all() for part in parts)


def is_code(column: pd.Series) -> bool:
    """Whether a column is an id, a version, a status or the like.

    Its name must say so. Unless it says nothing else, the cells must agree, for there are streets
    called Quality Street.
    """
    name = str(column.name)
    parts = [word for word in words(name) if not re.fullmatch(FILLER_WORDS, word)]
    if not has_word(name, CODE_WORDS) and not names_an_id(name):
        return False
    telling = f"{CODE_WORDS}|{ID_WORDS}|{PLACE_WORDS}"
    if all(re.fullmatch(telling, word) for word in parts) and not is_bare_place(column):
        return True
    counts = column.value_counts()
    values = counts[~is_blank(as_text(counts.index.to_series())).to_numpy()]
    if re.fullmatch(CODE_WORDS, parts[-1]) or names_an_id(name):
        return len(values) <= min(FEW_CODES, max(values.sum() / 4, 1))
    is_street = has_word(
        name, "st|street|rd|road|ave|avenue|lane|way|bridge|park|sq|square|rue|via"
    )
    if is_street or has_word(name, COMMON_WORDS):
        return False
    return 0 < len(values) <= FEW_CODES and values.sum() >= ENOUGH_ROWS


def is_bare_place(column: pd.Series) -> bool:
    """A column called Station, with many values, counts the people at the station."""
    name = str(column.name)
    return not has_word(name, f"{CODE_WORDS}|u?id|code") and column.nunique() > 1


def describes_another(name: str, stems: set[tuple[str, ...]]) -> bool:
    """Whether the name is a code's word beside another column's name, or the start of that."""
    rest = tuple(
        word for word in words(name) if not re.fullmatch(f"{CODE_WORDS}|{FILLER_WORDS}|code", word)
    )
    return has_word(name, CODE_WORDS) and rest in stems


def conventional_reading(cells: pd.DataFrame, times: Times | None) -> str | None:
    """The column that forecasting libraries fix as the reading: y beside ds, or target."""
    names = {name.lower(): name for name in [*cells.columns, *(times.columns if times else ())]}
    if "y" in names and ("ds" in names or "unique_id" in names) and names["y"] in cells:
        return names["y"]
    return names.get("target") if names.keys() & {"timestamp", "item_id"} else None


def sensor_columns(
    cells: pd.DataFrame, times: Times | None, headed: bool, cfg: DataArgs
) -> list[str]:
    """The sensors of a wide table."""
    kept = [name for name in cells if name in cfg.keep_columns]
    chosen = cfg.channel or conventional_reading(cells, times)
    if cfg.channel or (chosen and set(kept) <= {chosen}):
        return [str(chosen)]
    numeric = [name for name in cells if is_sensor(cells[name], times, headed, cfg)]
    codes = find_codes(cells[numeric])
    if times is None:
        codes.update(undated_parts(cells))
    odd = [name for name in kept if name in codes]
    if odd and len(cells) >= ENOUGH_ROWS:
        cause = "kept as sensors, though they look like ids, codes or times"
        say(f"note: {cause}: {listed(odd)} (a model that was trained on such should be retrained)")
    codes -= set(kept)
    names = set(numeric) - codes or set(numeric)
    names |= dead_sensors(cells.drop(columns=numeric), cells[list(names)])
    sensors = [name for name in cells if name in names]
    if kept:
        return sensors
    return one_quantity(sensors, is_report=any(map(names_an_id, codes)))


def find_codes(cells: pd.DataFrame) -> set[str]:
    plain = [words(name) for name in cells if not has_word(name, CODE_WORDS)]
    stems = {tuple(parts[:length]) for parts in plain for length in range(1, len(parts) + 1)}
    codes = set()
    for name in cells:
        is_clear = cells[name].nunique() <= FEW_CODES or not has_word(name, COMMON_WORDS)
        if is_code(cells[name]) or (is_clear and describes_another(name, stems)):
            codes.add(name)
    rest = cells.drop(columns=list(codes))
    return codes | large_constants(rest) | companions(rest)


def companions(cells: pd.DataFrame) -> set[str]:
    """Columns such as A_q and B_q, whatever q means: one for each sensor, with few values."""
    variety = cells.nunique()
    varied = list(variety.index[variety > 2 * FEW_CODES])
    few = set(variety.index[variety <= 3])
    if len(varied) < 2:
        return set()
    for name in few:
        before, found, after = name.partition(varied[0])
        family = {before + sensor + after for sensor in varied}
        if found and family <= few and not has_word(before + after, "in|out|bikes?|trucks?|bus"):
            return family
    return set()


def large_constants(cells: pd.DataFrame) -> set[str]:
    """Columns that repeat one number of four digits or more, far above every reading: ids."""
    constant = [name for name in cells if cells[name].nunique() == 1]
    varying = [name for name in cells if name not in constant]
    if len(cells) < ENOUGH_ROWS or not constant or not varying:
        return set()
    largest = max(np.nanmax(as_floats(cells[name]), initial=0) for name in varying)
    return {name for name in constant if as_floats(cells[name])[0] >= max(1000, 2 * largest)}


def constant_ids(cells: pd.DataFrame, before_time: Sequence[str], cfg: DataArgs) -> list[str]:
    """Columns of one number that are ids by their name or their place. A stuck sensor is neither."""
    varying = list(cells.columns[cells.nunique() > 1])
    if len(cells) < ENOUGH_ROWS or not varying:
        return []
    patterns = {re.sub(r"\d+", "0", name) for name in varying}  # s2 is a sensor, if s1 is
    constant = []
    for name in cells.columns.difference([*varying, *cfg.keep_columns]):
        number = as_floats(cells[name])[0]
        is_dead = not number > 0 or number in (*HIGH_MARKERS, cfg.marker)
        if not is_dead and re.sub(r"\d+", "0", name) not in patterns:
            constant.append(name)
    leading = list(takewhile(lambda name: name in constant, cells))
    placed = [name for name in leading if len(leading) > 1 or name in before_time]
    telling = f"{_ROAD_WORDS}|{ID_WORDS}|{PLACE_WORDS}"
    named = [name for name in constant if all(re.fullmatch(telling, word) for word in words(name))]
    return placed + named


def dead_sensors(others: pd.DataFrame, sensors: pd.DataFrame) -> set[str]:
    """Columns that say nothing but what the sensors say when they have no reading."""
    said = {name: words_in(others[name]) for name in others if not re.fullmatch(NOT_SENSORS, name)}
    said = {
        name: cells
        for name, cells in said.items()
        if 0 < len(cells) <= 2 and not is_code(others[name])
    }
    if not said:
        return set()
    no_reading = NO_READING.union(*(words_in(sensors[name]) for name in sensors))
    return {name for name, cells in said.items() if cells <= no_reading}


def note_doubtful(cells: pd.DataFrame) -> None:
    """Name the few sensors that hardly vary among others that do: they may be codes."""
    variety = cells.nunique()
    flat = [
        name for name in variety.index[variety <= 3] if np.isfinite(as_floats(cells[name])).all()
    ]
    if flat and len(cells) >= ENOUGH_ROWS and (variety > 2 * FEW_CODES).mean() >= 0.25:
        say(f"note: taken as sensors, though they hardly vary: {listed(flat)} (see --drop-columns)")


def one_quantity(names: list[str], is_report: bool) -> list[str]:
    """Of the flow and the speed in one site's report, the flow."""
    measured = {
        quantity: [name for name in names if has_word(name, pattern)]
        for quantity, pattern in QUANTITIES.items()
    }
    quantities = [quantity for quantity in measured if measured[quantity]]
    if len(quantities) < 2:
        return names
    if not is_report:
        say(
            f"note: the sensors seem to mix {' and '.join(quantities)}"
            " (see --channel, --drop-columns)"
        )
        return names
    if len(measured["flow"]) != 1:
        raise UserError(f"choose the column of readings with --channel: {listed(names, 20)}")
    return measured["flow"]
