"""The time is spread over columns, known by their names or else by their numbers and order.

Yr,M,D,HH,MM,Vol
2024,5,13,0,15,7
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from extras.tables.clocks import covers
from extras.tables.months import is_month
from extras.tables.names import words
from extras.tables.numbers import as_floats, as_text, whole_numbers

NAMES = {
    "year": "y|yy|yyyy|yr|year|j|jj|jjjj|jahr|an|annee|aaaa|ano|anio|anyo|any|anno|jaar|ar|aar|rok"
    "|vuosi|ev|yil|год|年|년",
    "month": "m|mm|mo|mon|mth|mnth|month|monat|mois|mes|mese|maand|manad|maned|miesiac|mesic"
    "|kuukausi|kk|honap|ay|месяц|月|월",
    "day": "d|dd|dy|day|dom|mday|mdate|t|tt|tag|j|jj|jour|dia|giorno|gg|dag"
    "|dzien|den|paiva|pv|nap|gun|день|日|일",
    "day_of_year": "doy|yday|jday|dayofyear|dayyear|julianday|daynumber|ordinaldate",
    "hour": "h|hh|hr|hrs|hour|hod|hourday|std|stunde|heure|hora|ora|uur|timme|time|godzina|godz"
    "|hodina|tunti|saat|час|時|时|시",
    "minute": "m|mm|mi|mn|min|mins|minute|minuten?|minutos?|minuti|minuut|minuta?"
    "|minuutti|perc|dakika|минута|分|분",
    "second": "s|ss|sec|secs|second|sek|sekunde|seconde|segundos?|secondo|sekunda|秒|초",
}
RANGES = {"year": (1900, 2100), "month": (1, 12), "day": (1, 31), "day_of_year": (1, 366)}
RANGES |= {"hour": (0, 30), "minute": (0, 60), "second": (0, 59)}
FILLERS = "of|the|start|begin|local|obs|count|record|data|date|num|no|nr|id|de|du|del|des"


@dataclass
class Parts:
    """The column that holds each part, if any does."""

    year: str | None = None
    month: str | None = None
    day: str | None = None
    day_of_year: str | None = None
    hour: str | None = None
    minute: str | None = None
    second: str | None = None
    unsure: bool = False  # whether month and day may be the other way round

    @property
    def columns(self) -> list[str]:
        names = [getattr(self, part) for part in NAMES]
        return [name for name in names if name]

    @property
    def has_date(self) -> bool:
        return bool(self.year and ((self.month and self.day) or self.day_of_year))

    @property
    def date_columns(self) -> list[str]:
        names = [self.month, self.day] if self.month and self.day else [self.day_of_year]
        return [name for name in (self.year, *names) if name]

    def dates(self, table: pd.DataFrame) -> pd.Series:
        """Each row's date, as text."""
        year, *rest = (as_text(table[name]).str.lower() for name in self.date_columns)
        year = year.mask(year.str.fullmatch(r"\d\d"), "20" + year)
        if len(rest) == 1:
            dates = pd.to_datetime(year + "-" + rest[0], format="%Y-%j", errors="coerce")
            return dates.dt.strftime("%Y-%m-%d").fillna(year)
        month, day = rest
        if self.unsure:  # for parse_dates to settle
            return day + "/" + month + "/" + year
        return year + "-" + month + "-" + day


def find_parts(table: pd.DataFrame, in_order: bool = False) -> Parts:
    """With `in_order`, the user has named just these columns, from the year down."""
    parts = by_name(table)
    if parts.has_date:
        return with_clock_by_position(table, parts)
    if in_order and 3 <= table.shape[1] <= 6:
        order = [part for part in NAMES if part != "day_of_year"]
        return Parts(**dict(zip(order, table.columns, strict=False)))
    return by_position(table) or with_day_of_year(table, parts)


def undated_parts(table: pd.DataFrame) -> list[str]:
    """Parts that tell the time but make no date, such as year and month, or day and hour."""
    parts = by_name(table)
    names = [parts.year, parts.month, parts.day or parts.day_of_year, parts.hour, parts.minute]
    found = [at for at, name in enumerate(names) if name]
    if len(found) < 2 or np.ptp(found) >= len(found):  # none may be absent between them
        return []
    columns = [name for name in names if name]
    # Sensors called M and D have no such rhythm.
    is_named_in_full = all(len(name) > 2 for name in columns)
    is_slow = (table[columns[0]] != table[columns[0]].shift()).mean() < 0.25
    return columns if is_named_in_full or (is_slow and is_even(table[columns[-1]])) else []


def with_day_of_year(table: pd.DataFrame, parts: Parts) -> Parts:
    """A lone column between the year and the hour counts the days of the year."""
    names = list(table.columns)
    if parts.year and parts.hour and not parts.month:
        between = names[names.index(parts.year) + 1 : names.index(parts.hour)]
        if len(between) == 1 and fits(table[between[0]], "day_of_year"):
            parts.day_of_year = between[0]
    return parts


def fits(column: pd.Series, part: str) -> bool:
    numbers = whole_numbers(column)
    if numbers is None:
        return part == "month" and as_text(column).map(is_month).mean() > 0.9
    least, most = RANGES[part]
    return least <= numbers[0] and numbers[-1] <= most


def by_name(table: pd.DataFrame) -> Parts:
    """M and MM are the month where they can be, and else the minute."""
    short = {
        name: "".join(w for w in words(name) if not re.fullmatch(FILLERS, w)) for name in table
    }
    found: dict[str, str] = {}
    for part, pattern in NAMES.items():
        named = [name for name in table if re.fullmatch(pattern, short[name])]
        named = [name for name in named if name not in found.values()]
        fitting = [name for name in named if fits(table[name], part)]
        fitting += [name for name in named if is_short_year(table[name], part)]
        # A full name holds even over a mistyped cell, which is then refused.
        fitting += [name for name in named if name.lower() == part]
        if fitting:
            found[part] = fitting[0]
    # Beside no other part, one letter is as likely a sensor's name.
    for part, coarser in (("second", "minute"), ("minute", "hour")):
        if part in found and coarser not in found and len(short[found[part]]) < 3:
            del found[part]
    for part in ("hour", "minute", "second"):
        if part in found and len(short[found[part]]) == 1 and not is_even(table[found[part]]):
            del found[part]
    return Parts(**found)  # type: ignore[arg-type]


def is_short_year(column: pd.Series, part: str) -> bool:
    numbers = whole_numbers(column)
    if part != "year" or numbers is None:
        return False
    return numbers[0] >= 10 and numbers[-1] < 70 and len(numbers) < 9


def is_even(column: pd.Series) -> bool:
    """Whether a column's numbers come about equally often, as a clock's do and readings do not."""
    often = pd.Series(as_floats(column)).value_counts()
    return len(often) > 0 and often.iloc[0] <= 1.5 * often.median() + 1


def by_position(table: pd.DataFrame) -> Parts | None:
    """A column of years, with a month and a day right after it or right before it."""
    names = list(table.columns)
    for at, year in enumerate(names):
        if not is_year(table[year]):
            continue
        after = names[at + 1 : at + 3]
        if len(after) == 2 and fits(table[after[0]], "month") and fits(table[after[1]], "day"):
            return with_clock_by_position(table, Parts(year, *after))
        before = names[max(at - 2, 0) : at]
        if len(before) == 2 and all(fits(table[name], "day") for name in before):
            return with_clock_by_position(table, Parts(year, before[1], before[0], unsure=True))
    return None


def is_year(column: pd.Series) -> bool:
    first = str(column.iloc[0])
    if not re.fullmatch(r"(?:19|20)\d\d(?:\.0)?", first) or not fits(column, "year"):
        return False
    years = np.unique(as_floats(column))
    return len(years) <= 1 + len(column) / 12 and not (np.diff(years) > 1).any()


def with_clock_by_position(table: pd.DataFrame, parts: Parts) -> Parts:
    """Whatever their names, columns that run through the hours and minutes right after the date."""
    names = list(table.columns)

    def next_column() -> tuple[str | None, np.ndarray | None]:
        used = [parts.hour] if parts.hour else parts.date_columns
        at = 1 + max(map(names.index, used))
        if (
            at == len(names)
            or not fits(table[names[at]], "minute")
            or not is_even(table[names[at]])
        ):
            return None, None
        return names[at], whole_numbers(table[names[at]])

    if parts.hour is None and table.duplicated(parts.date_columns).mean() > 0.5:
        name, hours = next_column()
        if hours is not None and len(hours) >= 8 and covers(hours, 24):
            parts.hour = name
    if parts.hour is not None and parts.minute is None:
        name, minutes = next_column()
        if minutes is not None and len(minutes) > 1 and covers(minutes, 60):
            parts.minute = name
    return parts
