"""From a calendar's cells to its holidays. A row is a day, a span of days, or a day's yes or no."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.clocks import CLOCK, is_clock
from extras.tables.columns import counts_rows
from extras.tables.layout.header import with_header
from extras.tables.months import has_named_date
from extras.tables.names import has_word, listed
from extras.tables.numbers import as_floats, as_text, is_blank, is_number
from extras.tables.stamps import TRIPLE, is_date, is_number_date
from extras.tables.times import find_times, mostly
from extras.tables.truths import says_yes_or_no, truths
from harness.messages import say

_HOLIDAY_WORDS = r"\w*holidays?|\w*feiertag|\w*ferien|ferie|feriado|festivo|off|closed|break|event"
_NAME_WORDS = r"name|title|summary|subject|description|bezeichnung|nom|nombre"
_END_WORDS = r"\w{0,2}end(date)?|to|until|till|through|last|bis|ende|fin|fine|au|hasta|tot"
_WINDOWS = ["lower_window", "upper_window"]  # Prophet's: the days before and after
_IDLE_NUMBERS = r"(?i)#|no|nr|id|index|year|month|week|(week)?day|prior_scale"
_UNHEADED = r"column \d+"
_EITHER_ORDER = r"(?:0?\d|1[0-2])[-/](?:0?\d|1[0-2])[-/]\d\d"
_LONGEST_SPAN = 200  # days
_FEWEST_IN_CALENDAR = 28  # days; fewer in a row may all be holidays


def listed_days(cells: pd.DataFrame, cfg: DataArgs) -> dict[date, str]:
    """Each holiday, with its name or with none."""
    table = _dated_rows(cells, cfg)
    spans, used = _spans(table, cfg)
    rest = table.drop(columns=used)
    flags = [name for name in rest if says_yes_or_no(rest[name])]
    names = _names(rest.drop(columns=flags))
    after_date = table[used[0]].str.extract(r"\d[,;\s]+(\D{3,})$")[0].fillna("")
    names = names.mask(names == "", after_date)
    chosen = _marked(rest[flags], names, spans["first"])
    if not chosen.any():
        raise UserError("no day is marked as a holiday: mark one, or leave --holidays out")
    return {
        day.date(): name
        for first, last, name in spans.assign(name=names)[chosen].itertuples(index=False)
        for day in pd.date_range(first, last)
    }


def _dated_rows(cells: pd.DataFrame, cfg: DataArgs) -> pd.DataFrame:
    """The rows as text under their header, without comments and empty ones."""
    attrs = cells.attrs
    cells = cells.apply(as_text)
    if "names" not in attrs and not cells.empty:
        lines = cells.agg(" ".join, axis=1).str.strip()
        if not is_date(cells.stack()).any() and any(map(has_named_date, lines.str.lower())):
            cells = lines.to_frame(0)  # it was cut at the spaces of 25 December 2024
        cells = cells[(lines != "") & ~lines.str.match(r"#.*\d")].reset_index(drop=True)
    cells.attrs = attrs
    table, _ = with_header(cells, cfg)
    if is_date(table.columns.to_series()).all():
        table, _ = with_header(cells, replace(cfg, header="no"))
    first = table.iloc[:, 0]
    if first.name == "column 1" and first.tolist() == list(map(str, range(len(first)))):
        table = table.iloc[:, 1:]  # pandas' index, which would pass for a no and a yes
    return table.loc[:, (table != "").any()]


def _spans(table: pd.DataFrame, cfg: DataArgs) -> tuple[pd.DataFrame, list[str]]:
    """Each row's first and last day, NaT in a remark below; and the columns that give them."""
    dated = [name for name in table if mostly(is_date, table[name])]
    dated = dated or [name for name in table if mostly(is_number_date, table[name])]
    dated.sort(key=lambda name: has_word(name, _END_WORDS))
    if dated[2:] or not all(has_word(name, f"{_END_WORDS}|column") for name in dated[1:]):
        raise UserError(f"{listed(dated)} all hold dates: keep one, or two called start and end")
    if dated:
        ends = table[dated[-1]].mask(is_blank(table[dated[-1]]), table[dated[0]])
        first, last = _days(pd.concat([table[dated[0]], ends], ignore_index=True), cfg).reshape(
            2, -1
        )
    elif times := find_times(table, cfg):  # in parts: year, month and day
        first = last = times.local.astype("datetime64[D]")
        dated = times.columns
    else:
        raise UserError("no column holds dates: write one such as 2024-12-25 in each row")

    windows = [name for name in table if name.lower().replace(" ", "_") in _WINDOWS]
    for name in windows:
        days = as_floats(table[name].mask(is_blank(table[name]), "0"))
        if (days % 1 != 0).any():
            raise UserError(f"column {name} must count whole days: mend it")
        if has_word(name, "lower"):
            first = first - abs(days).astype(int)
        else:
            last = last + days.astype(int)

    length = (last - first) / np.timedelta64(1, "D")
    is_read = (length >= 0) & (length <= _LONGEST_SPAN)
    is_below = np.arange(len(table)) > np.flatnonzero(is_read).max(initial=-1)
    others = table.drop(columns=dated)
    stray = others.apply(lambda text: is_date(text) | text.str.match(r"\d\d?[-./]\d*\W*$"))
    is_remark = is_below & np.isnat(first) & is_read.any()
    for _, row in table[~(is_read | is_remark) | stray.any(axis=1)].iterrows():
        raise UserError(
            f"the row {' '.join(row).strip()[:60]!r} is no day, and no span of up to"
            f" {_LONGEST_SPAN} days: give each row a date, or a start and an end, in the same columns"
        )
    if is_remark.any():
        say(f"note: the last {is_remark.sum()} rows have no date, and are left out")
    return pd.DataFrame({"first": first, "last": last}), dated + windows


def _days(text: pd.Series, cfg: DataArgs) -> np.ndarray:
    """Holidays lie far apart, so the order of day and month cannot be told from their spacing."""
    dates = text[is_date(text)]
    bare = dates.str.lower().str.replace(rf"(?<![\d.]){CLOCK}.*", "", regex=True)
    for cell in dates[bare.str.count(r"\d+") > 2 + (bare.str.count(TRIPLE) > 0)]:
        raise UserError(f"{cell!r} is more than a date: give a start and an end a column each")
    begins_with_words = ~dates.str.match(r"\d")
    if 0 < begins_with_words.mean() <= 0.5:
        cause = f"{dates[begins_with_words].iloc[0]!r} is unlike the other dates"
        raise UserError(f"{cause}: write them all alike, or put a header below a title")
    if cfg.date_order == "auto" and len(dates) and dates.str.match(_EITHER_ORDER).all():
        cause = f"{dates.iloc[0]} may have the day or the month first"
        raise UserError(f"{cause}: add --date-order dmy or mdy")
    times = find_times(text.to_frame("date"), replace(cfg, time_column=("date",), time_zone=""))
    if times is None:
        raise UserError(f"{text.iloc[0]!r} is no date: write 2024-12-25")
    days = times.local.astype("datetime64[D]")
    if times.offsets is not None and ((times.offsets == 0) & (times.local > days)).any():
        raise UserError("its times are in UTC, which leaves their local day open: write dates")
    return days


def _names(cells: pd.DataFrame) -> pd.Series:
    """What the columns beside the dates and the flags call each row."""
    for name, column in cells.items():
        is_idle = re.fullmatch(_IDLE_NUMBERS, name) and mostly(is_number, column)
        if is_idle or counts_rows(name, as_floats(column)) or mostly(is_clock, column):
            cells = cells.drop(columns=name)
        elif is_number(column).mean() > 0.5:
            cause = f"{name} holds numbers, which a list of days has no use for"
            raise UserError(f"{cause}: delete that column, or give the table with --covariates")
    for words in (_NAME_WORDS, _HOLIDAY_WORDS):
        if named := [name for name in cells if has_word(name, words)]:
            if others := list(cells.columns.drop(named[0])):
                say(f"note: columns left out: {listed(others)}")
            cells = cells[named[:1]]
            break
    names = pd.Series([" ".join(filter(None, row)) for row in cells.to_numpy()], dtype=str)
    return names.mask(is_blank(names), "")


def _marked(flags: pd.DataFrame, names: pd.Series, days: pd.Series) -> pd.Series:
    """The rows that are holidays: all of a list, and some of a calendar of every day."""
    yes = pd.DataFrame({name: truths(flags[name]) == 1 for name in flags}, days.index)
    telling = [name for name in yes if has_word(name, _HOLIDAY_WORDS)]
    telling = [name for name in telling if not has_word(name, "no|not|non|kein")]
    if flags.shape[1] == 1 and re.fullmatch(_UNHEADED, flags.columns[0]):
        telling = list(flags)
    if telling:
        say(f"the holidays are the days with a yes in {' or '.join(telling)}")
        return yes[telling].any(axis=1) & days.notna()
    if unclear := [name for name in yes if not yes[name].all()]:
        cause = f"{unclear[0]} says yes and no, but not of what"
        raise UserError(f"{cause}: call it holiday if yes marks one, or else delete that column")

    unnamed = (names == "") | (truths(names) == 0)
    workweek = 5 / 7 * (days.max() - days.min()).days
    if days.nunique() < max(_FEWEST_IN_CALENDAR, workweek) or names[days.notna()].nunique() == 1:
        return days.notna() & (truths(names) != 0)
    if not unnamed.any():
        cause = "it lists nearly every day, as a calendar does"
        raise UserError(f"{cause}: keep the holidays alone, or add a column holiday of yes and no")
    say("the holidays are the days that have a name")
    return days.notna() & ~unnamed
