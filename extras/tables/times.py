"""Which columns hold the time, and each row's time."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.clocks import (
    from_seconds,
    is_clock,
    is_parted_clock,
    parse_clocks,
    read_clocks,
)
from extras.tables.layout.counted_clock import find_counted_clock
from extras.tables.layout.date_parts import Parts, find_parts
from extras.tables.names import CLOCK_NAMES, DATE_NAMES, has_word, names_an_id
from extras.tables.numbers import as_floats, as_text, distinct, is_blank, is_plain
from extras.tables.stamps import (
    SPREADSHEET_DAYS,
    UNIX_SECONDS,
    is_date,
    is_number_date,
    parse_offsets,
    parse_stamps,
)
from extras.tables.zones import converted

# As in "volume 24 hour", "peak time" or "travel time".
NOT_CLOCK_WORDS = (
    r"volume|vol|total|sum|flow|per|peak|max|alarms?|travel|journey|duration|dwell|wait\w*"
)
_LONG_NUMBER = r"\d{8,}|\d{6}[ T_-]\d\d:?\d\d[:\d]*"


class Times(NamedTuple):
    local: np.ndarray  # datetime64[s]; NaT for a row without a time
    offsets: np.ndarray | None  # from UTC, timedelta64[s]
    columns: list[str]  # that were used


def instants(times: Times) -> np.ndarray:
    return times.local if times.offsets is None else times.local - times.offsets


def mostly(test: Callable[[pd.Series], pd.Series], column: pd.Series) -> bool:
    """Whether the test holds for half of a sample of the cells that say something."""
    filled = column[column != ""]
    text = as_text(filled.iloc[:: len(filled) // 500 + 1])
    text = text[~is_blank(text)]
    return len(text) > 0 and test(text).mean() >= 0.5


def free_columns(table: pd.DataFrame, cfg: DataArgs) -> list[str]:
    """The columns in which the flags let us look for the time."""
    taken = {*cfg.keep_columns, *cfg.drop_columns, cfg.sensor_column, cfg.channel}
    return [name for name in cfg.time_column or table if name not in taken]


def counts_dates(column: pd.Series, is_first: bool, cfg: DataArgs) -> bool:
    """Whether bare numbers are dates. 45000 may be a reading, but 1700000000 in front hardly is."""
    is_long = is_first and mostly(lambda text: text.str.fullmatch(_LONG_NUMBER), column)
    if not (is_long or cfg.time_column or re.fullmatch(DATE_NAMES, str(column.name))):
        return False
    numbers = as_floats(column)
    least = 10_000 if (numbers > 100_000).any() else SPREADSHEET_DAYS[0]  # 10125 is 1 January 2025
    from_zero = (numbers < least).mean() > 0.01  # steps, or seconds of the day
    is_step = column.name == "ds" and (numbers < SPREADSHEET_DAYS[1]).all()  # by convention
    return mostly(is_number_date, column) and not from_zero and not is_step


def _rises_like_time(column: pd.Series) -> bool:
    """Whether numbers that could be dates rise evenly, as no readings do, whatever their name."""
    name = str(column.name)
    if not re.match(r"\d{5}", str(column.iloc[0])) or names_an_id(name) or name == "ds":
        return False
    numbers = np.unique(as_floats(column))
    steps = pd.Series(np.diff(numbers)).round(4)
    if len(steps) < 13 or not (steps == steps.median()).mean() > 0.6:
        return False
    is_counter = numbers[0] < 100_000 and steps.median() >= 1  # of rows, or of seconds
    is_row_number = numbers[0] > UNIX_SECONDS[0] and steps.median() == 1
    return not is_counter and not is_row_number and mostly(is_number_date, column)


def find_columns(table: pd.DataFrame, cfg: DataArgs) -> tuple[str | None, str | None]:
    """The column of dates and that of times of day. Bare numbers need a telling name."""
    names = free_columns(table, cfg)
    texts = [name for name in names if not is_plain(table[name])]
    parted = [name for name in texts if mostly(is_parted_clock, table[name])]
    dates = [name for name in texts if name not in parted and mostly(is_date, table[name])]
    if not dates:
        dates = [name for name in names if counts_dates(table[name], name == table.columns[0], cfg)]
    if not dates:
        dates = [name for name in names if _rises_like_time(table[name])]
    dummy = "1899-12-3|1900-01-0"  # the date that Excel gives a time of day
    dates = [name for name in dates if not as_text(table[name]).str.match(dummy).all()]
    # The finest; of a start and an end, the first.
    date = max(dates, key=lambda name: table[name].nunique() // 3, default=None)
    others = [name for name in names if name not in dates]
    if not cfg.time_column:
        others = [name for name in others if not has_word(name, NOT_CLOCK_WORDS)]
    clocks = [name for name in others if name in texts and mostly(is_clock, table[name])]
    clocks += [name for name in others if name in parted]
    for name in others:
        is_named = cfg.time_column or re.fullmatch(CLOCK_NAMES, name)
        if is_named and mostly(lambda text: text.str.match(r"\d"), table[name]):
            clocks.append(name)
    varying = [name for name in clocks if table[name].nunique() > 1]  # a constant is a duration
    return date, next(iter(varying or clocks), None)


def _describes_the_day(column: pd.Series, days: pd.Series, cfg: DataArgs) -> bool:
    """A number such as sun_hours is the same all day, and differs from day to day."""
    if cfg.time_column or cfg.old_rules or not is_plain(column):
        return False
    return column.groupby(days).nunique().max() == 1 and column.nunique() > 2


def find_times(table: pd.DataFrame, cfg: DataArgs) -> Times | None:
    """Each row's time; None if the table has no dates."""
    date, clock = find_columns(table, cfg)
    free = [name for name in free_columns(table, cfg) if name != date]
    parts = find_parts(table[free], in_order=bool(cfg.time_column) and date is None)
    if date is not None:
        text = as_text(table[date]).str.lower()
        used = [date]
    elif parts.has_date:
        text = parts.dates(table)
        used = parts.date_columns
    elif clock is not None and (
        mostly(is_clock, table[clock]) or mostly(is_parted_clock, table[clock])
    ):
        text = dates_from_start(table[clock], cfg)
        used = []
    else:
        refuse_unread_dates(table, cfg)
        return None
    if clock is None or clock in (*used, parts.minute, parts.second):
        clock = parts.hour
    if clock is not None:  # a date may stand only on its day's first row
        text = text.mask((text == "") & as_text(table[clock]).str.contains(r"\d")).ffill()

    days, clocks, offsets = parse_distinct_stamps(text, cfg)
    clocks = clocks.fillna(pd.Timedelta(0))
    has_times_of_day = (clocks.groupby(days).nunique() > 1).any()
    if has_times_of_day or (clock is not None and _describes_the_day(table[clock], days, cfg)):
        clock = None
    elif clock is None and days.duplicated().mean() > 0.5:
        clock = find_counted_clock(table[[name for name in free if name not in used]])
    if clock is not None:
        clocks, offsets, clock_columns = read_clock_columns(table, clock, parts, cfg)
        text = text + " " + as_text(table[clock])
        used = list(dict.fromkeys([*used, *clock_columns]))
    elif cfg.time_zone and mostly(is_unix_time, text):
        offsets = offsets.fillna(pd.Timedelta(0))

    local = days + clocks
    wrong = _meant_as_times(text, local.isna())
    if len(wrong):
        remedy = "mend it, or see --date-order, --time-column"
        raise UserError(f"{wrong.iloc[0]!r} is no time that can be read: {remedy}")
    return in_zone(local.to_numpy("datetime64[s]"), offsets.to_numpy("timedelta64[s]"), used, cfg)


def _meant_as_times(text: pd.Series, unread: pd.Series) -> pd.Series:
    """The unread cells that are no remarks: they begin with a digit, or are built like the others."""

    def build(cells: pd.Series) -> pd.Series:
        return cells.str.replace(r"\d+", "0", regex=True).str.replace(r"[^0 :]+", "a", regex=True)

    cells = text[unread].fillna("")
    read = text[~unread]
    usual = set(build(read.iloc[:: len(read) // 1000 + 1]))
    return cells[cells.str.match(r"\W*\d") | build(cells).isin(usual)]


def read_clock_columns(
    table: pd.DataFrame, clock: str, parts: Parts, cfg: DataArgs
) -> tuple[pd.Series, pd.Series, list[str]]:
    """Each row's time of day and offset from UTC, and the columns that they come from."""
    text = as_text(table[clock]).str.lower()
    clocks = read_clocks(text, clock, cfg)
    # Here a - is as likely to begin the end of a span, so only + and Z mark an offset.
    offsets = distinct(parse_offsets, text.where(text.str.contains(r":.*(?:\+|z$)"), ""))
    columns = [clock]
    for name, seconds in ((parts.minute, 60), (parts.second, 1)):
        if name is not None and name != clock:
            clocks = with_finer_part(clocks, table[name], seconds)
            columns.append(name)
    return clocks, offsets, columns


def is_unix_time(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(r"(?!19|20)\d{9,}(?:\.\d+)?")


def parse_distinct_stamps(text: pd.Series, cfg: DataArgs) -> list[pd.Series]:
    codes, texts = pd.factorize(text.fillna(""))
    parts = parse_stamps(pd.Series(texts, dtype=object), cfg)
    return [part.take(codes).set_axis(text.index) for part in parts]


def with_finer_part(clocks: pd.Series, column: pd.Series, seconds: int) -> pd.Series:
    """Add a column of minutes or seconds, unless the times of day have them already."""
    if (clocks.dropna().dt.seconds % (60 * seconds)).any():
        return clocks
    return clocks + from_seconds(pd.Series(as_floats(column) * seconds, clocks.index))


def in_zone(local: np.ndarray, offsets: np.ndarray, used: list[str], cfg: DataArgs) -> Times:
    """Times by the clock of any --time-zone. Offsets count only if every time has one."""
    if cfg.time_zone:
        local, offsets = converted(local, offsets, cfg.time_zone)
    all_have_one = not np.isnat(offsets[~np.isnat(local)]).any()
    return Times(local, offsets if all_have_one else None, used)


def dates_from_start(clocks: pd.Series, cfg: DataArgs) -> pd.Series:
    """Dates for bare times of day: a new day begins wherever the clock jumps back."""
    if cfg.start is None:
        raise UserError(
            f"column {clocks.name} has times of day but no dates: give the first with --start-time"
        )
    text = as_text(clocks).str.lower()
    since_midnight = distinct(parse_clocks, text).ffill()
    days = (since_midnight.diff() < pd.Timedelta(hours=-2)).cumsum()
    dates = pd.Timestamp(cfg.start.date()) + pd.to_timedelta(days, unit="D")
    return dates.dt.strftime("%Y-%m-%d").where(text.str.match(r"\W*\d"), "")  # else it is a remark


def refuse_unread_dates(table: pd.DataFrame, cfg: DataArgs) -> None:
    for name in free_columns(table, cfg):
        is_named = cfg.time_column or re.fullmatch(DATE_NAMES, name)
        if is_named and mostly(lambda text: text.str.contains(r"\d\D+\d+\D+\d"), table[name]):
            example = table[name].iloc[len(table) // 2]
            raise UserError(
                f"{example!r} in column {name} is no time that can be read: write 2024-01-31 08:00"
            )
