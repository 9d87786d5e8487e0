"""Dates that name their month in any language, as Babel knows them, put into English."""

import re
import unicodedata
from collections import Counter, defaultdict
from functools import cache
from importlib.util import find_spec
from itertools import product
from typing import Any

import pandas as pd

from data import DataArgs, UserError
from extras.tables.names import listed, unaccented

ENGLISH = [pd.Timestamp(2000, month, 1).month_name().lower() for month in range(1, 13)]
_REGIONAL = ["de_AT", "es_PE", "ar_SY", "ar_DZ", "ar_MA"]  # these have names of their own
_WIDTHS = ("wide", "abbreviated")
_WEEKDAY = 0  # in place of a month's number
# Where the month's name may stand. A cell is read by the first of these in which one does.
_PLACES = [
    re.compile(r"(?<![\d:])\d\d?(?P<name>\D{3,})(?:\d{4}|\d\d(?![\d:]))"),  # 20 tammi 2025
    re.compile(r"(?<!\d)\d{4}(?P<name>\D{3,})\d"),  # 2025. január 20.
    re.compile(r"(?P<name>[^\d\s,]{3,}) ?\d\d?(?:[^\d:]+| [\d:]+ \D*)\d{4}"),  # tammi 20, 2025
]
_IN_NUMBERS = re.compile(r"\d[-/.]\d\d?[-/.]\d")

Meanings = dict[str, int]  # of one word: a language → the month's number


def has_named_date(cell: str) -> bool:
    return _find_month(cell) is not None


def is_month(cell: str) -> bool:
    return bool(_months(_key(cell)))


def in_english(text: pd.Series, cfg: DataArgs) -> pd.Series:
    """Lower-case cells, with "ma 20 tammi 2025" as "20 jan 2025". One language serves them all."""
    found = {cell: place for cell in text.unique() if (place := _find_month(cell))}
    if not found:
        return text
    weekdays = {_key(word) for cell, place in found.items() for word in _around(cell, place[0])}
    numbers = _month_numbers({word for _, word in found.values()}, weekdays, cfg)
    english = {}
    for cell, (match, word) in found.items():
        before = re.sub(r"^\D+", "", cell[: match.start("name")])  # without the weekday
        after = cell[match.end("name") :]
        english[cell] = f"{before} {ENGLISH[numbers[word] - 1][:3]} {after}".strip()
    return text.map(lambda cell: english.get(cell, cell))


def with_am_pm(text: pd.Series) -> pd.Series:
    """Stamps with the half of the day in another script, as in 오후 3:00, with am or pm instead."""
    clock = r"(?<![\d:])(\d\d?:\d\d(?::\d\d)?)"
    if not text.str.contains(r"[^\x00-\u024f]\.? ?\d\d?:\d\d|:\d\d ?[^\x00-\u024f]").any():
        return text
    for half in ("am", "pm"):
        tables = [locale.day_periods["format"] for locale in _locales()]
        known = {table[width].get(half, half) for table in tables for width in _WIDTHS}
        names = sorted(known, key=len, reverse=True)
        name = "|".join(re.escape(name.lower()) for name in names if max(name) > "\u024f") or half
        pattern = rf"(?:{name}) ?{clock}|{clock} ?(?:{name})$"
        text = text.str.replace(pattern, rf"\1\2 {half}", regex=True)
    return text


def _key(word: str) -> str:
    """A word's letters, without accents or dots."""
    return "".join(
        sign for sign in unaccented(word.lower()) if unicodedata.category(sign)[0] in "LM"
    )


def _around(cell: str, match: re.Match[str]) -> list[str]:
    return (cell[: match.start("name")] + " " + cell[match.end("name") :]).split()


def _find_month(cell: str) -> tuple[re.Match[str], str] | None:
    if len(cell) >= 70 or _IN_NUMBERS.search(cell):
        return None
    for place in _PLACES:
        for match in place.finditer(cell):
            word = _month_among(match["name"])
            if word:
                return match, word
    return None


@cache
def _month_among(text: str) -> str:
    """The word that names a month, as in " de março de "; empty if none does."""
    return next(filter(_months, _longest_first(text)), "")


def _longest_first(text: str) -> list[str]:
    return sorted(map(_key, re.split("[ '\u2019]", text)), key=len, reverse=True)


def _english(word: str) -> int:
    return next((n for n, name in enumerate(ENGLISH, 1) if name.startswith(word)), 0)


def _months(word: str) -> Meanings:
    """English needs no Babel, whose tables take a moment to load."""
    if len(word) < (3 if word.isascii() else 2):
        return {}
    if _english(word):
        return {"en": _english(word)}
    return {language: month for language, month in _words().get(word, {}).items() if month}


def _month_numbers(months: set[str], weekdays: set[str], cfg: DataArgs) -> dict[str, int]:
    """By the language that knows most of the words."""
    if all(map(_english, months)):
        return {word: _english(word) for word in months}
    known = Counter(language for word in months for language in _meanings(word))
    known.update(language for word in weekdays for language in _words().get(word, ()))
    numbers = {}
    for word in months:
        meanings = _meanings(word)
        most = max(known[language] for language in meanings)
        likely = sorted(language for language in meanings if known[language] == most)
        if len({meanings[language] for language in likely}) > 1:
            likely = _by_zone(word, likely, cfg.time_zone)
        numbers[word] = meanings[likely[0]]
    return numbers


def _by_zone(word: str, languages: list[str], zone: str) -> list[str]:
    """Of languages that dispute a month's name, those that are at home in the --time-zone."""
    from babel.core import get_global

    homes = {name: get_global("likely_subtags")[name].rpartition("_")[2] for name in languages}
    zones = {name: get_global("territory_zones")[home] for name, home in homes.items()}
    local = [name for name in languages if zone in zones[name]]
    if not local:
        months = {name: ENGLISH[_meanings(word)[name] - 1].title() for name in languages}
        choices = listed(f"{zones[name][0]} ({months[name]})" for name in languages)
        raise UserError(
            f"the month {word} differs between languages:"
            f" say where the file is from with --time-zone, one of {choices}"
        )
    return local


def _meanings(word: str) -> Meanings:
    others = {language: month for language, month in _words().get(word, {}).items() if month}
    return others or _months(word)


@cache
def _words() -> dict[str, Meanings]:
    """The names of months and weekdays, and the first letters of a month that fit no other."""
    words: dict[str, Meanings] = defaultdict(dict)
    months = {locale: _names(locale.months) for locale in _locales()}
    in_full = {name for names in months.values() for name in names}
    for locale, names in months.items():
        starts = {start: n for start, n in _starts(names).items() if start not in in_full}
        names = dict.fromkeys(_names(locale.days), _WEEKDAY) | starts | names
        for name, month in names.items():
            words[name].setdefault(locale.language, month)
    words["mrz"]["de"] = 3  # as Windows has it
    return dict(words)


def _starts(months: dict[str, int]) -> dict[str, int]:
    starts = defaultdict(set)
    for name, month in months.items():
        for length in (3, 4):
            starts[name[:length]].add(month)
    return {start: min(found) for start, found in starts.items() if len(found) == 1}


def _names(table: Any) -> dict[str, int]:
    """From Babel's table of months or days. Names with a digit, such as 1月, are no words."""
    names = {}
    for context, width in product(("format", "stand-alone"), _WIDTHS):
        for number, name in table[context][width].items():
            if not re.search(r"\d", name):
                names[_longest_first(name)[0]] = number
    return names


def _locales() -> list[Any]:
    """The languages that are official anywhere; none without Babel."""
    if find_spec("babel") is None:
        return []
    from babel import Locale
    from babel.core import get_global
    from babel.localedata import locale_identifiers

    places = get_global("territory_languages").values()
    official = {code for place in places for code in place if place[code].get("official_status")}
    codes = sorted(official.intersection(locale_identifiers()))
    return [Locale.parse(code) for code in codes + _REGIONAL]
