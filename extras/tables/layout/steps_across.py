"""A row for each sensor and day, with the day's steps in numbered columns, as SCATS writes them.

site,detector,date,V00,V01,...,V95
1101,1,2024-05-13,2,6,...,4
"""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from data import DAY, UserError, say
from extras.tables.clocks import LAST_HOUR, STEPS_A_DAY, follows_a_curve
from extras.tables.layout.date_parts import NAMES
from extras.tables.layout.times_across import TIME, VALUE, made_long
from extras.tables.names import PLACE_WORDS, has_word, names_an_id
from extras.tables.notes import silently
from extras.tables.numbers import as_floats
from extras.tables.times import find_times
from extras.trainer.sources import DataConfig

HOUR_WORDS = f"{NAMES['hour']}|hours|he|uhr|u|kl"
FEWEST_STEPS = 6

Steps = dict[str, int]  # each column's number, or its second of the day


def recognise(cells: pd.DataFrame, cfg: DataConfig) -> pd.DataFrame | None:
    if cfg.layout in ("wide", "long"):
        return None
    numbers = numbered_columns(cells)
    if len(numbers) < FEWEST_STEPS or set(numbers) & set(cfg.keep_columns):
        return None
    starts = seconds_of_day(numbers, cfg)
    if cfg.layout == "auto" and not is_row_a_day(cells, numbers, starts, cfg):
        return None
    first, *_, last = numbers
    if starts is None:
        raise UserError(
            f"the columns {first} to {last} are {len(numbers)} steps of a day:"
            " give their length with"
            " --interval, or add --layout wide if they are sensors"
        )
    clocks = {name: f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for name, s in starts.items()}
    say(
        f"note: the columns {first} ({clocks[first]}) to {last} ({clocks[last]}) hold the {VALUE}"
        f" at each {TIME} (--layout wide overrules this)"
    )
    return made_long(cells, clocks, cfg)


def numbered_columns(cells: pd.DataFrame) -> Steps:
    """The largest family of names that differ only in a number, or in a span such as 06-07."""
    families: dict[tuple[str, str], Steps] = defaultdict(dict)
    for name in cells:
        match = re.fullmatch(r"(\D*)(\d\d[:_]\d[05]|\d{1,5})(?:\D{1,5}\d[\d:]*)?(\D*)", name)
        if match and match[1] != "column ":
            families[match[1], match[3]][name] = int(re.sub(r"\D", "", match[2]))
    steps = [family for family in families.values() if len(set(family.values())) == len(family)]
    return max(steps, key=len, default={})


def seconds_of_day(numbers: Steps, cfg: DataConfig) -> Steps | None:
    """When each column's step begins; None if the numbers do not say."""
    ordered = np.sort(list(numbers.values()))
    count = len(ordered)
    in_a_row = (np.diff(ordered) == 1).all()
    if in_a_row and count in STEPS_A_DAY and ordered[0] <= 1:  # V00 and V01 both begin at midnight
        return {name: int(n - ordered[0]) * DAY // count for name, n in numbers.items()}
    if are_hours(numbers):
        return {name: 3600 * n for name, n in numbers.items()}
    if in_a_row and cfg.layout == "day-rows" and cfg.seconds:
        return {name: cfg.seconds * (n - int(ordered[0] == 1)) for name, n in numbers.items()}
    for to_seconds in (lambda n: n // 100 * 3600 + n % 100 * 60, lambda n: 60 * n, lambda n: n):
        seconds = to_seconds(ordered)
        gaps = np.diff(seconds)
        if (gaps == gaps[0]).all() and gaps[0] % 300 == 0 and DAY / 3 <= seconds[-1] <= DAY:
            return {name: to_seconds(n) for name, n in numbers.items()}
    return None


def are_hours(numbers: Steps) -> bool:
    """Whether the columns are hours, if only of a part of the day, or on past midnight."""
    hours = np.array(list(numbers.values()))
    first = next(iter(numbers))
    is_named = (
        has_word(first, HOUR_WORDS) or len(re.findall(r"\d+", first)) == 2 or len(hours) == 24
    )
    return is_named and hours.max() <= LAST_HOUR and bool((np.diff(hours) % 24 == 1).all())


def is_row_a_day(
    cells: pd.DataFrame, numbers: Steps, starts: Steps | None, cfg: DataConfig
) -> bool:
    """Whether the numbered columns are steps. In a table of daily counts they would be sensors."""
    first, *_, last = numbers
    rest = cells.drop(columns=list(numbers))
    if rest.empty or has_word(first, f"{PLACE_WORDS}|s") or not set(cfg.time_column) <= set(rest):
        return False
    with silently():  # its notes come again when the table is read
        times = find_times(rest, replace(cfg))
    if times is None:
        return False
    dates = pd.Series(times.local).dropna()
    if (dates.groupby(dates.dt.date).nunique() > 1).mean() > 0.5:
        return False
    several_sensors = dates[~cells.duplicated()].duplicated().mean() > 0.25
    if starts is None:
        return several_sensors and len(numbers) >= 12
    if several_sensors or any(map(names_an_id, rest)):
        return True
    if 0 < cfg.seconds < DAY:  # then a row is no step
        return True
    if has_word(first, HOUR_WORDS) and len(numbers) == 24:
        return True
    is_whole_day = min(starts.values()) == 0 and len(numbers) in STEPS_A_DAY
    if is_whole_day and (first.upper() == "V00" or numbers[last] > 1000):  # SCATS, or 0000 to 2345
        return True
    means = pd.DataFrame({name: as_floats(cells[name]) for name in numbers}).mean()
    if follows_a_curve(means):
        raise UserError(
            f"the columns {first} to {last} may be the steps of a day, or sensors:"
            " add --layout day-rows or --layout wide"
        )
    say(
        f"note: the columns {first} to {last} are taken as sensors"
        " (--layout day-rows overrules this)"
    )
    return False
