"""A row for each sensor and day, with the day's steps in numbered columns, as SCATS writes them.

site,detector,date,V00,V01,...,V95
1101,1,2024-05-13,2,6,...,4

A row may hold the day once for each direction: R1H00 to R1H23, then R2H00 to R2H23.
"""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from data import DAY, DataArgs, UserError
from extras.tables.clocks import LAST_HOUR, STEPS_A_DAY, follows_a_curve
from extras.tables.layout.date_parts import NAMES
from extras.tables.layout.times_across import TIME, VALUE, made_long
from extras.tables.names import CODE_WORDS, PLACE_WORDS, has_word, names_an_id
from extras.tables.notes import each_once, silently
from extras.tables.numbers import as_floats
from extras.tables.times import find_times
from harness.messages import say

HOUR_WORDS = f"{NAMES['hour']}|hours|he|uhr|u|kl"
FEWEST_STEPS = 6
_DIRECTION = "direction in the header"  # a column that the table may gain
_STEP = r"(?<![\d:])(?=((\d\d?:\d[05]|\d{1,4})(?: ?- ?\d[\d:]*)?))"  # any number in a name, or span

Steps = dict[str, int]  # each column's number, or its second of the day


def recognise(cells: pd.DataFrame, cfg: DataArgs) -> pd.DataFrame | None:
    if cfg.layout not in ("auto", "day-rows"):
        return None
    numbers = numbered_columns(cells)
    directions = _directions([name for name in cells if name not in cfg.drop_columns])
    across = [name for steps in directions.values() for name in steps]
    if len(across) <= len(numbers):
        return _one_direction(cells, numbers, cfg)
    parts: list[pd.DataFrame] = []
    with each_once():
        for direction, steps in directions.items():
            own = cells.drop(columns=[name for name in across if name not in steps])
            part = _one_direction(own, steps, replace(cfg, layout="day-rows") if parts else cfg)
            if part is None:
                return None
            parts.append(part.assign(**{_DIRECTION: direction}))
    return pd.concat(parts, ignore_index=True)


def _one_direction(cells: pd.DataFrame, numbers: Steps, cfg: DataArgs) -> pd.DataFrame | None:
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


def _directions(names: list[str]) -> dict[str, Steps]:
    """The families of names that each count the same steps of a day, by the rest of their name."""
    families: dict[str, Steps] = defaultdict(dict)
    for name in names:
        for match in re.finditer(_STEP, name):
            rest = f"{name[: match.start()]} {name[match.end(1) :]}"
            families[rest][name] = int(match[2].replace(":", ""))
    alike: dict[tuple[int, ...], dict[str, Steps]] = defaultdict(dict)
    for rest, steps in families.items():
        is_day = len(steps) in STEPS_A_DAY or has_word(rest, HOUR_WORDS)
        is_distinct = len(set(steps.values())) == len(steps) >= FEWEST_STEPS
        if is_day and is_distinct and not has_word(rest, f"{CODE_WORDS}|column"):
            alike[tuple(sorted(steps.values()))][rest] = steps
    found = alike[max(alike, key=len, default=())]
    if any(has_word(rest, "00") for rest in found):  # the minutes of H06M00 are no direction
        return {}
    short = [
        re.sub(r"(?i)(?<![a-z])(h|hr|hour)(?![a-z])", "", rest).strip(" _-./") for rest in found
    ]
    is_clear = all(short) and len(set(short)) == len(short)
    return dict(zip(short, found.values(), strict=True)) if is_clear else found


def seconds_of_day(numbers: Steps, cfg: DataArgs) -> Steps | None:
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


def is_row_a_day(cells: pd.DataFrame, numbers: Steps, starts: Steps | None, cfg: DataArgs) -> bool:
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
