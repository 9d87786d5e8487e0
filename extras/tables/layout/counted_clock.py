"""Beside a date, a number under an unknown name counts the seconds, minutes or hours of the day.

dag,tid,A
2024-05-13,900,7
"""

import numpy as np
import pandas as pd

from data import DAY, UserError
from extras.tables.clocks import LAST_HOUR, MINUTE_WORDS, SECOND_WORDS, covers, follows_a_curve
from extras.tables.layout.date_parts import is_even
from extras.tables.names import has_word, names_an_id
from extras.tables.numbers import as_floats, whole_numbers

SLOT_WORDS = r"slot|step|bin|quarter|interval\w*|period\w*|tranche|franja"


def find_counted_clock(cells: pd.DataFrame) -> str | None:
    """`cells` holds the columns beside the date."""
    for name in cells:
        numbers = whole_numbers(cells[name])
        if numbers is None or len(numbers) < 2 or names_an_id(name):
            continue
        if has_word(name, f"{SECOND_WORDS}|{MINUTE_WORDS}") and has_word(name, "day|midnight|of"):
            return name
        if len(numbers) < 8 or not is_even(cells[name]):
            continue
        if has_word(name, SLOT_WORDS) and covers(numbers, len(numbers)):
            return name
        if may_be_hours(numbers):  # or the ids of sensors, which are numbered just so
            if len(numbers) == 24 and numbers[0] == 0 and cells.shape[1] > 2:
                return name
            refuse_if_curved(cells, name)
        elif is_seconds_or_minutes(numbers):
            return name
    return None


def may_be_hours(numbers: np.ndarray) -> bool:
    """6, 7, 8 or 600, 700, 800."""
    hours = numbers / 100 if numbers[-1] > LAST_HOUR else numbers
    return bool((np.diff(hours) == 1).all()) and 18 <= hours[-1] <= 24


def refuse_if_curved(cells: pd.DataFrame, name: str) -> None:
    for other in cells.columns.drop(name):
        means = pd.Series(as_floats(cells[other])).groupby(as_floats(cells[name])).mean()
        if follows_a_curve(means):
            raise UserError(
                f"column {name} may hold hours or sensors: name it after the date's columns in"
                f" --time-column, or add --sensor-column {name}"
            )


def is_seconds_or_minutes(numbers: np.ndarray) -> bool:
    """Whether sorted, distinct numbers are evenly spaced times, over a third of a day or more."""
    as_minutes = numbers // 100 * 60 + numbers % 100  # if 815 is 08:15
    if covers(numbers, DAY) or covers(numbers, 1440) or covers(as_minutes, 1440):
        return True
    for seconds in (numbers, 60 * numbers):
        gaps = np.diff(seconds)
        is_regular = (gaps == gaps[0]).all() and gaps[0] in (300, 900, 1800, 3600)
        if is_regular and np.ptp(seconds) >= DAY / 3 and seconds[-1] <= 3600 * LAST_HOUR:
            return True
    return False
