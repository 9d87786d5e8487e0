"""From cells to times of day: 08:15, 8:15 pm, 8h15, 0815, or a count of some unit."""

import numpy as np
import pandas as pd

from data import DAY, DataArgs, UserError
from extras.tables.names import has_word
from extras.tables.numbers import as_floats, distinct
from harness.messages import say

HALF = r"(?: ?[ap]\.? ?m\b\.?)"
CLOCK = rf"\d{{1,2}}(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?{HALF}?|{HALF}|h\b| ?uhr)"
SPAN = " ?(?:-|\u2013|\u2014|to|bis|à|~|/) ?"
SECOND_WORDS = r"s|secs?|seconds?|sek|sekunden?|secondes?|segundos?|secondi|seconden"
MINUTE_WORDS = r"mins?|minutes?|minuten?|minutos?|minuti|minuut"
STEPS_A_DAY = (24, 48, 72, 96, 144, 240, 288, 480, 1440)
LAST_HOUR = 30  # timetables count on past midnight: 25:30 is 01:30 of the next day


def is_clock(text: pd.Series) -> pd.Series:
    pattern = rf"(?:\d{{1,2}}{SPAN})?{CLOCK}(?:{SPAN}{CLOCK})?(?: ?uhr| ?h| ?z|[-+]\d\d)?"
    return _plain_spaces(text.str.lower()).str.fullmatch(pattern)


def _plain_spaces(text: pd.Series) -> pd.Series:
    return text.str.replace("[\u00a0\u202f]", " ", regex=True)  # as browsers put before am and pm


def parse_clocks(text: pd.Series) -> pd.Series:
    """Times of day, as time since midnight. A span stands for its start."""
    number = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    if number.notna().mean() > 0.5 and not text.str.fullmatch(r"\d{1,2}\.[0-5]\d|").all():
        if number.max() < 1:  # a spreadsheet's share of a day
            return from_seconds(number * DAY)
        if number.max() <= LAST_HOUR and not text.str.fullmatch(r"\d{4}").any():
            return from_seconds(number * 3600)
        text = with_colons(text, number.max())
    return parse_written_clocks(text)


def from_seconds(seconds: pd.Series) -> pd.Series:
    # pandas 2.2 can overflow on a NaN here.
    return pd.to_timedelta(seconds.fillna(0).round(), unit="s").where(seconds.notna())


def with_colons(text: pd.Series, largest: float) -> pd.Series:
    """815 is 08:15, or 00:08:15 among numbers of six digits."""
    digits = text.str.zfill(6 if largest > 100 * LAST_HOUR else 4)
    return digits.str.replace(r"^(\d\d)(\d\d)(\d\d)?$", r"\1:\2:\3", regex=True).str.rstrip(":")


def _without_dashes(text: pd.Series) -> pd.Series:
    """08-15-00 is a time of day. So is 08-15, unless the cells are spans of hours, such as 08-09."""
    text = text.str.replace(r"^(\d\d?)([-_ ])(\d\d)\2(?=\d\d(?!\d))", r"\1:\3:", regex=True)
    pair = r"^(\d\d?)-(\d\d)(?![\d:.h])"
    start, end = text.str.extract(pair).dropna().astype(int).drop_duplicates().to_numpy().T
    are_spans = len(set(start)) == len(set(end)) == len(start) and (end <= LAST_HOUR).all()
    return text if are_spans else text.str.replace(pair, r"\1:\2", regex=True)


def is_parted_clock(text: pd.Series) -> pd.Series:
    """Times such as 08-15-00, 08.15.00 or 08-15, if together they are unlike dates and ids."""
    hour = r"^(?P<hour>[01]?\d|2[0-4])"
    parts = text.str.extract(
        hour + r"(?:[-._](?P<minute>[0-5]\d)[-._][0-5]\d|-(?P<bare>[0-5][05]))$"
    )
    fits = parts["hour"].notna()
    is_no_date = (parts["minute"] == "00").any()
    is_no_id = (parts["bare"] == "00").any() and parts["hour"].nunique() >= 12
    return fits & ((is_no_date or is_no_id) and fits.mean() > 0.9)


def parse_written_clocks(text: pd.Series) -> pd.Series:
    text = _plain_spaces(text).str.replace(r"([ap])\.? ?m\b\.?", r"\1m", regex=True)
    text = _without_dashes(text)
    text = text.str.replace(r"^(\d\d?)[h.](\d\d)[m.](?=\d\d(?!\d))", r"\1:\2:", regex=True)
    text = text.str.replace(r"^(\d\d?) ?(?:[h._時时点시] ?| )(\d\d?)(?!\d)", r"\1:\2", regex=True)
    text = text.str.replace(r"^(\d\d)(\d\d)\b", r"\1:\2", regex=True)
    found = text.str.extract(
        r"^(?P<hour>\d{1,2})(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,:]\d+)?))?)?"
        r" ?(?P<half>[ap]m)?"
        r"(?:\D+(?P<end>\d{1,2})\S*? ?(?P<end_half>[ap]m))?(?!\d)"
    )
    hour = found["hour"].astype(float)
    minute = found["minute"].astype(float).fillna(0)
    second = (
        found["second"].astype(str).str.replace("[,:]", ".", regex=True).astype(float).fillna(0)
    )
    # In 11:00-12:00pm the start has no half of its own: it takes the end's, or the other one.
    crosses = hour % 12 > found["end"].astype(float) % 12
    afternoon = (found["half"] == "pm").where(
        found["half"].notna(), (found["end_half"] == "pm") ^ crosses
    )
    has_half = found["half"].notna() | found["end_half"].notna()
    hour = hour.mask(has_half & (hour <= 12), hour % 12 + 12 * afternoon.astype(float))
    valid = (hour <= LAST_HOUR) & (minute < 60) & (second < 60)
    return from_seconds((3600 * hour + 60 * minute + second).where(valid))


def parse_stamp_or_clock(text: pd.Series) -> pd.Series:
    """Times of day, to which Excel may have added a dummy date."""
    return parse_clocks(text.str.replace(r"^\d{4}-\d\d-\d\d[ t]", "", regex=True))


def read_clocks(text: pd.Series, name: str, cfg: DataArgs) -> pd.Series:
    """A column of times of day. What bare numbers count is kept in cfg, for later files."""
    number = pd.Series(as_floats(text), text.index)
    if number.notna().mean() <= 0.5:
        return distinct(parse_stamp_or_clock, text)
    numbers = np.unique(number.dropna())
    unit = find_unit(numbers, name) if cfg.clock_unit == "auto" else cfg.clock_unit
    if unit is None:
        raise UserError(
            f"column {name} has times of day from {numbers[0]:g} to {numbers[-1]:g}:"
            " say what they count with --clock-unit, or name other columns with --time-column"
        )
    if unit == "auto":
        return distinct(parse_clocks, text)
    if unit == "hhmm":
        return distinct(parse_written_clocks, with_colons(text, numbers[-1]))
    if cfg.clock_unit == "auto":
        counted = "hours from 1, so 1 begins at" if unit == "hours-from-1" else f"{unit} since"
        say(f"note: column {name} counts {counted} midnight (--clock-unit overrules this)")
    if unit == "steps":
        return from_steps(number, cfg)
    cfg.clock_unit = unit  # type: ignore[assignment]
    if unit == "hours-from-1":
        return from_seconds((number - 1).where(number >= 1) * 3600)
    return from_seconds(number * {"hours": 3600, "minutes": 60, "seconds": 1}[unit])


def from_steps(number: pd.Series, cfg: DataArgs) -> pd.Series:
    """The day's steps, numbered from 0 or from 1."""
    count = int(number.max() - number.min() + 1)
    if not cfg.seconds and count not in STEPS_A_DAY:
        raise UserError(f"a day has {count} numbered steps: give their length with --interval")
    is_stated = cfg.seconds and not (cfg.snap and count in STEPS_A_DAY)  # --snap may gather them
    length = cfg.seconds if is_stated else DAY // count
    first = min(number.min(), 1)
    return from_seconds((number - first) * length)


def find_unit(numbers: np.ndarray, name: str) -> str | None:
    """What sorted, distinct times of day count; auto if parse_clocks can tell, None in doubt."""
    largest = numbers[-1]
    if has_word(name, SECOND_WORDS) and not has_word(name, MINUTE_WORDS):
        return "seconds"
    if (
        has_word(name, MINUTE_WORDS)
        and largest <= 60 * LAST_HOUR
        and not covers(numbers, len(numbers))
    ):
        return "minutes"
    if np.array_equal(numbers, np.arange(1, 25)):
        return "hours-from-1"
    if largest <= LAST_HOUR:
        return "auto"
    if len(numbers) in STEPS_A_DAY and covers(numbers, len(numbers)):
        return "steps"
    gaps = np.diff(numbers)
    even = len(gaps) > 2 and (gaps == np.median(gaps)).mean() > 0.9
    # As 0815 or 081500, no pair of digits but the first reaches 60.
    like_hhmm = ((numbers % 100 < 60) & (numbers // 100 % 100 < 60)).mean() > 0.9
    if 100 * LAST_HOUR < largest <= 3600 * LAST_HOUR:
        whole_minutes = (numbers % 60 == 0).all() and (numbers % 10_000 != 0).any()
        if (even and whole_minutes) or (not like_hhmm and largest > DAY / 2):
            return "seconds"
    if like_hhmm:
        return "auto"
    if even and np.median(gaps) >= 5 and 12 * 60 <= largest <= 60 * LAST_HOUR:
        return "minutes"
    return None


def covers(numbers: np.ndarray, whole: int) -> bool:
    """Whether sorted, distinct numbers mark the starts, or the ends, of equal parts of `whole`."""
    starts = np.arange(len(numbers)) * whole / len(numbers)
    return bool((numbers == starts).all() or (numbers == starts + whole / len(numbers)).all())


def follows_a_curve(means: pd.Series) -> bool:
    """Whether these rise and fall smoothly, as a day's readings do and sensors' means do not."""
    means = means.dropna()
    if len(means) < 6 or abs(means.iloc[-1] - means.iloc[0]) > 0.6 * (means.max() - means.min()):
        return False
    return bool(means.diff().pow(2).mean() < means.var())
