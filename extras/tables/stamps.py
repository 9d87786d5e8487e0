"""From cells to dates and time stamps. pandas parses them; this settles what it would guess."""

import re
import warnings

import numpy as np
import pandas as pd

from data import DAY, DataArgs, UserError
from extras.tables.clocks import CLOCK, from_seconds, parse_clocks
from extras.tables.months import ENGLISH, has_named_date, in_english, with_am_pm
from extras.tables.numbers import distinct
from harness.messages import say

MONTHS = {name[:3]: name[:3] for name in ENGLISH}  # months.py puts other languages into English
MONTH = "|".join(MONTHS.values())
TRIPLE = r"(\d{1,4}) ?[-/.年년] ?(\d{1,2}) ?[-/.月월] ?(\d{1,4})"
YEAR_FIRST = rf"\d{{4}}[-/ ](?:{MONTH})[^\d]*\d{{1,2}}"
DAY_FIRST = (
    rf"\d{{1,2}}(?:st|nd|rd|th|er)?[-/. ]*(?:de |of )?(?:{MONTH})[^\d]*(?:\d{{4}}|\d\d(?![\d:]))"
)
MONTH_FIRST = rf"(?:{MONTH})[^\d]*\d{{1,2}}[^\d:]+\d{{4}}"
NAMED = f"(?:{YEAR_FIRST}|{DAY_FIRST}|{MONTH_FIRST})"
COMPACT = r"(?:19|20)\d{6}(?:t| |_|-)\d"  # 20240131T08
_IN_NUMBERS = f"{TRIPLE.replace('(', '(?:')}|{COMPACT}"
_YEAR_MONTH = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])"
_ORDERS = ["dmy", "mdy", "ymd"]
SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119
SPREADSHEET_1970 = 25_569
UNIX_SECONDS = (3e8, 4e9)  # 1979 to 2096


def is_date(text: pd.Series) -> pd.Series:
    # 1.234.567 is none: a number with grouped thousands has three digits in the middle.
    text = _dashed_dates(text.str.lower())
    in_numbers = text.str.contains(_IN_NUMBERS) & (text.str.len() < 70)
    worded = text[~in_numbers & text.str.contains(r"[^\d.,:+-]{3}", na=False)]
    return in_numbers | text.isin([cell for cell in worded.unique() if has_named_date(cell)])


def _dashed_dates(text: pd.Series) -> pd.Series:
    """2024_01_31 and 2024 01 31 with dashes, and any date without marks of the text's direction."""
    text = text.str.replace("[\u200e\u200f]", "", regex=True)
    return text.str.replace(
        r"^((?:19|20)\d\d)[_ ]([01]\d)[_ ]([0-3]\d)(?!\d)", r"\1-\2-\3", regex=True
    )


def _with_slashes(text: pd.Series) -> pd.Series:
    """A column of dates such as 240131 or 31012024, as 24/01/31: parse_dates finds their order."""
    found = text.str.extract(r"^(?P<digits>\d{5,14})(?P<rest>[ t_-]\d.*)?$").dropna(subset="digits")
    digits = found["digits"]
    lengths = digits.str.len()
    is_other = (lengths == 5).all() or digits.str.fullmatch(_YEAR_MONTH).all()  # days, or months
    if is_other or len(found) < len(text) / 2:
        return text
    digits = digits.str.zfill(lengths.max() + lengths.max() % 2)  # a spreadsheet drops a first 0
    best = text
    most = max(digits.str.match(_YEAR_MONTH + r"(?:0[1-9]|[12]\d|3[01])").mean(), 0.9)
    for year in (r"(?:19|20)\d\d", r"\d\d"):
        parts = digits.str.extract(rf"^(\d\d)(\d\d)({year})([01]\d|2[0-4])?([0-5]\d)?([0-5]\d)?$")
        parts = parts.dropna(subset=0).fillna("00")
        share = max(parse_triples(parts, order).count() for order in _ORDERS) / len(digits)
        if share > most:
            clocks = found["rest"].fillna(" " + parts[3] + ":" + parts[4] + ":" + parts[5])
            best = (parts[0] + "/" + parts[1] + "/" + parts[2] + clocks).reindex(text.index)
            most = share
    return best.fillna(text)


def from_number(text: pd.Series) -> pd.Series:
    """Times that are one number, as ISO text: 202401310800, Unix time, a spreadsheet's days."""
    compact = r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d):?(\d\d)?:?(\d\d)?)?(z|[-+].*)?$"
    iso = _with_slashes(text).str.replace(compact, _dashed, regex=True)
    number = pd.to_numeric(iso.str.replace(",", "."), errors="coerce").astype(float)
    seconds = (number - SPREADSHEET_1970).where(number.between(*SPREADSHEET_DAYS)) * DAY
    for ticks in (1, 1e3, 1e6, 1e9):  # in a second
        unix = number / ticks
        seconds = seconds.fillna(unix.where(unix.between(*UNIX_SECONDS)))
    stamps = pd.Timestamp("1970-01-01") + from_seconds(seconds)
    return iso.where(seconds.isna(), stamps.dt.strftime("%Y-%m-%d %H:%M:%S"))


def _dashed(match: re.Match[str]) -> str:
    year, month, day, hour, minute, second, zone = match.groups("")
    if not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):  # Unix time, then
        return match[0]
    return f"{year}-{month}-{day} {hour or '00'}:{minute or '00'}:{second or '00'}{zone}"


def is_number_date(text: pd.Series) -> pd.Series:
    fits = text.str.fullmatch(r"\d{5,}(?:[.,]\d+)?(?:e\+?\d+)?|\d{6,8}[ T_-]\d[\d:]+")
    return fits & is_date(from_number(text.str.lower()))


def parse_dates(text: pd.Series, cfg: DataArgs) -> pd.Series:
    """Dates without a time of day. The order of day and month is settled for all at once."""
    triples = text.str.extract(f"^{TRIPLE}$").dropna()
    year_first = triples[0].str.len() == 4
    unsure = triples[~year_first]
    order = cfg.date_order.replace("auto", "ymd")
    if len(unsure) and cfg.date_order == "auto":
        order = find_order(unsure, text[unsure.index[0]], cfg)
    parts = [
        parse_triples(triples[year_first], "ymd"),
        parse_triples(unsure, order),
        parse_named_months(in_english(text.drop(triples.index), cfg)),
    ]
    return pd.concat([part.astype("datetime64[s]") for part in parts]).reindex(text.index)


def parse_triples(triples: pd.DataFrame, order: str) -> pd.Series:
    year, month, day = (triples[order.index(letter)] for letter in "ymd")
    century = np.where(year < "70", "20", "19")
    year = year.where(year.str.len() != 2, century + year.astype(object))
    return pd.to_datetime(year + "-" + month + "-" + day, format="%Y-%m-%d", errors="coerce")


def find_order(triples: pd.DataFrame, example: str, cfg: DataArgs) -> str:
    """The order that reads most dates, and keeps them closest. If it is sure, it is kept in cfg."""
    orders = ["dmy"] if "." in example else _ORDERS
    dates = {order: parse_triples(triples, order) for order in orders}
    most = max(read.count() for read in dates.values())
    spans = {
        order: read.max() - read.min() for order, read in dates.items() if read.count() == most
    }
    order, *others = sorted(spans, key=lambda order: spans[order])
    rivals = [other for other in others if not dates[other].equals(dates[order])]
    monthly = [order for order in spans if (dates[order].dt.day == 1).all()]
    if most > 12 and monthly:  # the other order would give twelve days a year
        return monthly[0]
    if rivals and not (most > 2 and 5 * spans[order] < spans[rivals[0]]):
        raise UserError(
            f"{example} may have the day or the month first:"
            f" add --date-order {order} or {rivals[0]}"
        )
    if rivals:
        say(
            f"note: {example} is ambiguous; as {order} the days follow each other"
            " (--date-order overrules this)"
        )
    if others == rivals:
        cfg.date_order = order  # type: ignore[assignment]
    return order


def parse_named_months(text: pd.Series) -> pd.Series:
    text = text.str.replace(r"\b(?:de|of)\b|(?<=\d)(?:st|nd|rd|th|er)\b", " ", regex=True)
    for month, starts in MONTHS.items():
        text = text.str.replace(rf"(?<![^\W\d])(?:{starts})[^\W\d]*\.?", f" {month} ", regex=True)
    text = text.str.replace("[-/.,]", " ", regex=True)
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(text, format="mixed", errors="coerce")


def parse_stamps(text: pd.Series, cfg: DataArgs) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Each stamp's date, time of day and offset from UTC, with NaT for what is absent."""
    text = in_english(_dashed_dates(from_number(text)), cfg)
    text = with_am_pm(text)
    c_style = r"^([a-z]{3}) +(\d+) ([\d:]+) (?:\w+ )?(\d{4})$"
    text = text.str.replace(c_style, r"\2 \1 \4 \3", regex=True)
    text = text.str.replace(rf"^({CLOCK}),? +(.*\d)$", r"\2 \1", regex=True)  # the clock goes last
    found = text.str.extract(rf"(?P<date>{TRIPLE}|{NAMED})(?P<rest>.*)")
    rest = found["rest"].fillna("").str.replace(r"^\D*", "", regex=True)
    dates = distinct(lambda dates: parse_dates(dates, cfg), found["date"])
    clocks = distinct(parse_stamp_clocks, rest)
    # An ISO T, or seconds, make -08:00 an offset. After a bare 07:00 it ends a span.
    rest_with_seconds = (
        found["rest"].fillna("").str.replace(r"^t(\d\d:\d\d)-", r"\1:00-", regex=True)
    )
    offsets = distinct(parse_offsets, rest_with_seconds)
    return dates.where(clocks.notna() | (rest == "")), clocks, offsets


def parse_offsets(text: pd.Series) -> pd.Series:
    """The offset from UTC at the end of each time of day."""
    after_seconds = r"(?:(?<=:\d\d:\d\d)|(?<=\.\d{3})|(?<=\.\d{6})|(?<=utc)|(?<=gmt))"
    found = text.str.extract(rf"(?:\+|{after_seconds} ?(?P<minus>-))(?P<h>\d\d?):?(?P<min>\d\d)?$")
    seconds = 3600 * found["h"].astype(float) + 60 * found["min"].astype(float).fillna(0)
    seconds = seconds.mask(found["minus"].notna(), -seconds)
    return from_seconds(seconds.mask(text.str.contains(r"\d ?(?:z|utc|gmt)$"), 0))


def parse_stamp_clocks(rest: pd.Series) -> pd.Series:
    return parse_clocks(rest.str.replace(r"^(\d\d?)$", r"\1:00", regex=True))
