"""From cells to times. pandas does the parsing; this finds the columns, and settles what pandas would guess."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from data import DataConfig, UserError, say
from extras.tables.numbers import as_text, is_blank

MONTHS = {  # how their names begin in English, German, French, Spanish, Italian, Portuguese and Dutch
    "jan": "jan|jän|ene|gen", "feb": "feb|fév|fev", "mar": "mar|mär|mrz|maa|mrt", "apr": "apr|avr|abr",
    "may": "may|mai|mag|mei", "jun": "jun|juin|giu", "jul": "jul|juil|lug", "aug": "aug|aoû|aou|ago",
    "sep": "sep|set", "oct": "oct|okt|ott|out", "nov": "nov", "dec": "dec|déc|dez|dic",
}  # fmt: skip
MONTH = "|".join(MONTHS.values())
TRIPLE = r"(\d{1,4}) ?[-/.年년] ?(\d{1,2}) ?[-/.月월] ?(\d{1,4})"
DAY_FIRST = rf"\d{{1,2}}(?:st|nd|rd|th|er)?[-/. ]*(?:de |of )?(?:{MONTH})[^\d]*\d{{2,4}}"
NAMED = rf"(?:\d{{4}}[-/ ](?:{MONTH})[^\d]*\d{{1,2}}|{DAY_FIRST}|(?:{MONTH})[^\d]*\d{{1,2}}[^\d:]+\d{{4}})"
DATE = rf"(?:{TRIPLE.replace('(', '(?:')}|{NAMED}|(?:19|20)\d{{6}}(?:t| |_|-)\d|(?:{MONTH}) +\d+ [\d:]+ .*\d{{4}})"
HALF = r"(?: ?[ap]\.? ?m\b\.?)"
CLOCK = rf"\d{{1,2}}(?:[:h]\d\d(?::\d\d(?:[.,]\d+)?)?{HALF}?|{HALF}|h\b| ?uhr)"
SPAN = " ?(?:-|\u2013|\u2014|to|bis|à|~|/) ?"
DATE_NAMES = r"(?i).*(date|time|datum|fecha|zeit|epoch|unix|stamp|periode?).*|data|day|tag|jour|ts|dt|ds|t"
CLOCK_NAMES = (
    r"(?i)(.*[^a-z])?(hours?|hr|hh(mm)?|time|stunde|(uhr)?zeit|heure|hora|ora|uur|tijd|period|interval)([^a-z].*)?"
)


class Times(NamedTuple):
    local: np.ndarray  # datetime64[s]; NaT for a row without a time
    offsets: np.ndarray | None  # from UTC, timedelta64[s]
    columns: list[str]  # that were used


def is_date(text: pd.Series) -> pd.Series:
    lower = text.str.lower()  # a number with grouped thousands, 1.234.567, has three digits in the middle
    return lower.str.contains(DATE) & (text.str.len() < 70)


def is_clock(text: pd.Series) -> pd.Series:
    return text.str.lower().str.fullmatch(rf"(?:\d{{1,2}}{SPAN})?{CLOCK}(?:{SPAN}{CLOCK})?(?: ?uhr| ?h| ?z|[-+]\d\d)?")


def mostly(test: Callable[[pd.Series], pd.Series], column: pd.Series) -> bool:
    text = as_text(column.iloc[:: len(column) // 500 + 1] if (column != "").mean() > 0.1 else column[column != ""])
    text = text[~is_blank(text)]
    return len(text) > 0 and test(text).mean() >= 0.5


def from_number(text: pd.Series) -> pd.Series:
    """Times that are written as one number, as ISO text: 202401310800, Unix time, or a spreadsheet's day count."""
    iso = text.str.replace(
        r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d):?(\d\d)?:?(\d\d)?)?(z|[-+].*)?$", _dashed, regex=True
    )
    number = pd.to_numeric(iso.str.replace(",", "."), errors="coerce").astype(float)
    seconds = (number - 25569).where(number.between(20000, 80000)) * 86400  # 25569 is 1970-01-01
    for scale in (1, 1e3, 1e6, 1e9):
        seconds = seconds.fillna((number / scale).where((number / scale).between(3e8, 4e9)))
    return iso.where(seconds.isna(), pd.to_datetime(seconds.round(), unit="s").dt.strftime("%Y-%m-%d %H:%M:%S"))


def _dashed(match: re.Match[str]) -> str:
    year, month, day, hour, minute, second, zone = match.groups("")
    if not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):  # Unix time, then
        return match[0]
    return f"{year}-{month}-{day} {hour or '00'}:{minute or '00'}:{second or '00'}{zone}"


def is_number_date(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(r"\d{5,}(?:[.,]\d+)?(?:e\+?\d+)?") & is_date(from_number(text))


def parse_dates(text: pd.Series, cfg: DataConfig) -> pd.Series:
    """Dates without a time of day. The order of day and month is settled for all at once, and kept in cfg."""
    triples = text.str.extract(f"^{TRIPLE}$").dropna()
    year_first = triples[0].str.len() == 4
    unsure = triples[~year_first]

    def read(parts: pd.DataFrame, order: str) -> pd.Series:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        year = year.where(year.str.len() != 2, np.where(year < "70", "20", "19") + year.astype(object))
        return pd.to_datetime(year + "-" + month + "-" + day, format="%Y-%m-%d", errors="coerce")

    if len(unsure) and cfg.date_order == "auto":
        example = text[unsure.index[0]]
        options = {order: read(unsure, order) for order in (["dmy"] if "." in example else ["dmy", "mdy", "ymd"])}
        most = max(dates.count() for dates in options.values())
        spans = {order: d.max() - d.min() for order, d in options.items() if d.count() == most}
        order, *others = sorted(spans, key=lambda order: spans[order])
        rivals = [other for other in others if not options[other].equals(options[order])]
        if rivals and not (most > 2 and 5 * spans[order] < spans[rivals[0]]):
            raise UserError(f"{example} may have the day or the month first: add --date-order {order} or {rivals[0]}")
        if rivals:
            say(f"note: {example} is ambiguous; as {order} the days follow each other (--date-order overrules this)")
        if others == rivals:
            cfg.date_order = order  # type: ignore[assignment]
    else:
        order = cfg.date_order.replace("auto", "ymd")
    named = text.drop(triples.index).str.replace(r"\b(?:de|of)\b|(?<=\d)(?:st|nd|rd|th|er)\b", " ", regex=True)
    for month, starts in MONTHS.items():
        named = named.str.replace(rf"(?<![^\W\d])(?:{starts})[^\W\d]*\.?", f" {month} ", regex=True)
    with warnings.catch_warnings(action="ignore"):
        worded = pd.to_datetime(named.str.replace("[-/.,]", " ", regex=True), format="mixed", errors="coerce")
    parts = read(triples[year_first], "ymd"), read(unsure, order), worded
    return pd.concat([part.astype("datetime64[s]") for part in parts]).reindex(text.index)


def parse_clocks(text: pd.Series) -> pd.Series:
    """Times of day, as time since midnight. A span stands for its start, and 24:00 for the next midnight."""
    number = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    if number.notna().mean() > 0.5 and not text.str.fullmatch(r"\d{1,2}\.[0-5]\d|").all():
        if number.max() < 1:  # a spreadsheet's share of a day
            return pd.to_timedelta((number * 86400).round(), unit="s")
        if number.max() <= 24 and not text.str.fullmatch(r"\d{4}").any():
            return pd.to_timedelta((number * 3600).round(), unit="s")
        digits = 6 if number.max() > 2400 else 4  # 815 is 08:15
        text = text.str.zfill(digits).str.replace(r"^(\d\d)(\d\d)(\d\d)?$", r"\1:\2:\3", regex=True).str.rstrip(":")
    text = text.str.replace(r"([ap])\.? ?m\b\.?", r"\1m", regex=True).str.replace(
        r"(?<=\d)[h.](?=\d\d\b)", ":", n=1, regex=True
    )
    text = text.str.replace(r"^(\d\d)(\d\d)\b", r"\1:\2", regex=True)
    found = text.str.extract(r"^(\d{1,2})(:\d\d(?::\d\d(?:[.,:]\d+)?)?)? ?([ap]m)?(?:\D+(\d{1,2})\S*? ?([ap]m))?(?!\d)")
    hour, rest, half, end, end_half = (found[n].fillna("").astype(object) for n in range(5))
    # In 11:00-12:00pm the start has no half of its own: it takes the end's, or the other if 12 lies between.
    crosses = pd.to_numeric(hour, errors="coerce") % 12 > pd.to_numeric(end, errors="coerce") % 12
    half = half.where(half != "", end_half.where(~crosses, end_half.map({"am": "pm", "pm": "am"})))
    rest = rest.where(rest != "", ":00").str.replace(r"^(:\d\d:\d\d)[,:]", r"\1.", regex=True)
    stamp = "2000-01-01 " + hour.replace("24", "0") + rest + " " + half
    since = pd.to_datetime(stamp.where(hour != ""), format="mixed", errors="coerce") - pd.Timestamp("2000-01-01")
    return (since + pd.to_timedelta((hour == "24").astype(int), unit="D")).dt.round("s")


def distinct(parse: Callable[[pd.Series], pd.Series], text: pd.Series) -> pd.Series:
    """Parse each distinct text once."""
    codes, texts = pd.factorize(text.fillna(""))
    return parse(pd.Series(texts, dtype=object)).take(codes).set_axis(text.index)


def parse_stamps(text: pd.Series, cfg: DataConfig) -> tuple[pd.Series, pd.Series, pd.Series]:
    """Dates that may have a time of day and an offset from UTC: those three, with NaT for what is absent."""
    text = from_number(text).str.replace(
        r"^\w+,? +([a-z]{3}) +(\d+) ([\d:]+) (?:\w+ )?(\d{4})$", r"\2 \1 \4 \3", regex=True
    )
    text = text.str.replace(rf"^({CLOCK}),? +(.*\d)$", r"\2 \1", regex=True)  # the time of day goes last
    found = text.str.extract(rf"(?P<date>{TRIPLE}|{NAMED})(?P<rest>.*)")
    rest = found["rest"].fillna("").str.replace(r"^\D*", "", regex=True)
    # -08:00 after a time with seconds, or after an ISO T, is an offset. After a bare 07:00 it ends a span.
    zone = rest.str.extract(
        r"(?:\+|(?:(?<=:\d\d:\d\d)|(?<=\.\d{3})|(?<=\.\d{6})|(?<=utc)|(?<=gmt)) ?(-))(\d\d?):?(\d\d)?$"
    )
    iso = text.str.extract(r"t\d\d:\d\d(-)(\d\d):?(\d\d)?$")
    zone = zone.where(zone[1].notna(), iso, axis=0)
    minutes = (60 * pd.to_numeric(zone[1]) + pd.to_numeric(zone[2]).fillna(0)) * np.where(zone[0] == "-", -1, 1)
    minutes = minutes.mask(rest.str.contains(r"\d ?(?:z|utc|gmt)$"), 0)
    dates, clocks = distinct(lambda t: parse_dates(t, cfg), found["date"]), distinct(parse_stamp_clocks, rest)
    return dates.where(clocks.notna() | (rest == "")), clocks, pd.to_timedelta(minutes, unit="min")


def parse_stamp_clocks(rest: pd.Series) -> pd.Series:
    return parse_clocks(rest.str.replace(r"^(\d\d?)$", r"\1:00", regex=True))


def find_columns(table: pd.DataFrame, cfg: DataConfig) -> tuple[str | None, str | None]:
    """The column of dates and the column of times of day, by their cells and, for bare numbers, their names."""
    first = table.columns[0]
    names = [name for name in cfg.time_column or table if name not in (*cfg.keep_columns, *cfg.drop_columns)]
    texts = [name for name in names if table[name].dtype.kind not in "iuf"]

    def counts_time(name: str) -> bool:  # 45000 may be a reading, but 1700000000 in the first column hardly is
        long = name == first and mostly(lambda text: text.str.fullmatch(r"\d{8,}"), table[name])
        return bool(long or cfg.time_column or re.fullmatch(DATE_NAMES, name)) and mostly(is_number_date, table[name])

    dates = [name for name in texts if mostly(is_date, table[name])] or [*filter(counts_time, names)]
    dates = [name for name in dates if not as_text(table[name]).str.match("1899-12-3|1900-01-0").all()]  # Excel's times
    date = max(dates, key=lambda name: table[name].nunique() // 3, default=None)  # of a start and an end, the first
    clocks = [name for name in texts if name not in dates and mostly(is_clock, table[name])]
    named = [name for name in names if name not in dates and (cfg.time_column or re.fullmatch(CLOCK_NAMES, name))]
    clocks += [name for name in named if mostly(lambda text: text.str.match(r"\d"), table[name])]
    return date, next(iter(clocks), None)


def find_times(table: pd.DataFrame, cfg: DataConfig) -> Times | None:
    date, clock = find_columns(table, cfg)
    lower = {name.lower(): name for name in table}
    parts = [lower[name] for name in ("year", "month", "day") if name in lower]
    clock_text = None if clock is None else as_text(table[clock]).str.lower()
    if date is not None:
        text, used = as_text(table[date]).str.lower(), [date]
    elif len(parts) == 3:
        year, month, day = (as_text(table[name]).str.lower() for name in parts)
        text, used = year + "-" + month + "-" + day, parts
    elif clock_text is not None and mostly(is_clock, clock_text):
        if cfg.start is None:
            raise UserError(f"column {clock} has times of day but no dates: give the first with --start-time")
        days = (distinct(parse_clocks, clock_text).ffill().diff() < pd.Timedelta(hours=-2)).cumsum()
        text, used = (pd.Timestamp(cfg.start.date()) + pd.to_timedelta(days, unit="D")).dt.strftime("%Y-%m-%d"), []
    elif cfg.time_column:
        raise UserError(f"--time-column {' '.join(cfg.time_column)} holds no dates that can be read")
    else:
        for name in table.columns.difference([*cfg.keep_columns, *cfg.drop_columns]):
            if re.fullmatch(DATE_NAMES, name) and mostly(lambda text: text.str.contains(r"\d\D+\d+\D+\d"), table[name]):
                example = table[name].iloc[len(table) // 2]
                raise UserError(f"{example!r} in column {name} is no time that can be read: write 2024-01-31 08:00")
        return None
    if clock_text is not None:  # a date may stand only on its day's first row
        text = text.mask((text == "") & clock_text.str.contains(r"\d")).ffill()
    codes, texts = pd.factorize(text.fillna(""))
    days, clocks, offsets = (
        p.take(codes).set_axis(text.index) for p in parse_stamps(pd.Series(texts, dtype=object), cfg)
    )
    if clock is not None and clock_text is not None and clocks.groupby(days).nunique().max() <= 1:
        clocks, offsets, text = (
            distinct(parse_stamp_or_clock, clock_text),
            offsets * np.nan,
            text + " " + clock_text,
        )
        used = [*used, clock]
        if minute := next((lower[name] for name in ("minute", "min") if name in lower), None):
            if (clocks.dropna().dt.seconds % 3600 == 0).all():
                clocks += pd.to_timedelta(pd.to_numeric(table[minute], errors="coerce"), unit="min")
            used.append(minute)
    else:
        clocks = clocks.fillna(pd.Timedelta(0))
    local = days + clocks
    if len(wrong := text[local.isna() & text.str.match(r"\W*\d", na=False)]):
        raise UserError(f"{wrong.iloc[0]!r} is no time that can be read: mend it, or see --date-order, --time-column")
    zoned = offsets[local.notna()].notna().all()
    return Times(local.to_numpy("datetime64[s]"), offsets.to_numpy("timedelta64[s]") if zoned else None, used)


def parse_stamp_or_clock(text: pd.Series) -> pd.Series:
    return parse_clocks(text.str.replace(r"^\d{4}-\d\d-\d\d[ t]", "", regex=True))  # Excel gives a time a dummy date
