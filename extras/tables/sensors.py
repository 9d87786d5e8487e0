"""Which columns say whose reading a row is. A wide table has none."""

import re
from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.grid import at_clock_change
from extras.tables.names import (
    CODE_WORDS,
    NOT_SENSORS,
    PART_NAMES,
    PLACE_WORDS,
    PLAIN_SENSOR_NAMES,
    SENSOR_NAMES,
    VALUE_NAMES,
    has_word,
    names_an_id,
)
from extras.tables.numbers import as_text, holds_numbers, is_numeric, whole_numbers
from extras.tables.times import Times, instants

WHEN = "\0when"  # a name that no column has
FEW_REPEATS = 0.05  # the share of rows that may repeat a time, as at a clock change
MANY_REPEATS = 0.25
MOST_LABELS = 8  # columns that are tried in pairs and triples
_FEWEST_DAYS = 3  # to see that no label comes back


def find_sensor_columns(table: pd.DataFrame, times: Times | None, cfg: DataArgs) -> list[str]:
    """The columns that together name a row's sensor."""
    given = given_columns(table, cfg)
    free = [name for name in table if name != cfg.channel and name not in cfg.keep_columns]
    plain = [name for name in free if re.fullmatch(PLAIN_SENSOR_NAMES, name)]
    if times is None:
        return given or [name for name in plain if table[name].duplicated().any()][:1]
    labels = find_labels(table[free])
    false = [name for name in labels if name not in given and _follows_the_date(table[name], times)]
    if false:
        return find_sensor_columns(table.drop(columns=false), times, cfg)
    known = given or known_columns(table, labels, cfg)
    telling = [
        name for name in table if name in (*labels, *known) or not re.fullmatch(NOT_SENSORS, name)
    ]
    rows = table[telling].assign(**{WHEN: instants(times)})
    rows = rows.drop_duplicates()  # copies say nothing about the layout
    if known:
        keys = [known, *([*known, name] for name in labels if name not in known)]
        return next((key for key in keys if repeats(rows, key) < FEW_REPEATS), known)
    if repeats(rows, []) < MANY_REPEATS:
        key = among_single_rows(rows, labels, cfg)
        if key or not plain or not rows[WHEN].duplicated().any():
            return key or lone_sensor(table, plain, cfg)
    most = (
        rows[WHEN].value_counts().max()
    )  # a sensor's id comes back at each time; a reading does not
    others = [name for name in free if name in rows and name not in labels]
    for key in candidates(rows, labels, others):
        sensors = len(rows.drop_duplicates(key))
        is_few = sensors <= 2 * most or (set(key) <= set(labels) and sensors <= len(rows) / 10)
        if is_few and repeats(rows, key) < FEW_REPEATS:
            return key
    return best_effort(rows, labels, cfg)


def _follows_the_date(column: pd.Series, times: Times) -> bool:
    """Whether a label cannot name sensors: it numbers the file's rows, or names the weekday."""
    if has_word(str(column.name), PLACE_WORDS) and not has_word(str(column.name), "row|record"):
        return False
    days = times.local.astype("datetime64[D]").astype(np.int64)
    pairs = pd.DataFrame({"label": column.to_numpy(), "day": days}).drop_duplicates()
    if pairs["day"].nunique() < _FEWEST_DAYS:
        return False
    if pairs["label"].is_unique and as_text(pairs["label"].head(99)).str.contains(r"\d").all():
        return True
    weekdays = pairs.assign(day=pairs["day"] % 7).drop_duplicates()
    return len(weekdays) > 2 and weekdays["label"].is_unique and weekdays["day"].is_unique


def given_columns(table: pd.DataFrame, cfg: DataArgs) -> list[str]:
    """--sensor-column names one column, or several with commas between them."""
    if cfg.sensor_column in table:
        return [cfg.sensor_column]
    return [name for name in cfg.sensor_column.split(",") if name]


def find_labels(table: pd.DataFrame) -> list[str]:
    """The columns that may name sensors, the likeliest first."""
    ordinary = [name for name in table if not re.fullmatch(NOT_SENSORS, name)]
    labels = [name for name in table if re.fullmatch(PLAIN_SENSOR_NAMES, name)]
    labels += [name for name in table if re.fullmatch(SENSOR_NAMES, name)]
    labels += [
        name for name in ordinary if re.fullmatch(PART_NAMES, name) or not is_numeric(table[name])
    ]
    labels += [name for name in ordinary if names_an_id(name)]
    return list(dict.fromkeys(labels))


def known_columns(cells: pd.DataFrame, labels: list[str], cfg: DataArgs) -> list[str]:
    """The column, or two, with the ids of a trained model, which come in --keep-columns."""
    known = set(cfg.keep_columns)
    if not known or not known.isdisjoint(cells):  # in a wide table they name columns
        return []
    if "0" in known and "1" in known:  # small readings would pass for such ids
        names = [name for name in labels if names_an_id(name)]
    else:
        names = list(dict.fromkeys([*labels, *cells]))[:MOST_LABELS]
    for key in [*permutations(names, 1), *permutations(names, 2)]:
        parts = cells[list(key)].drop_duplicates()
        ids = map("/".join, zip(*(as_text(parts[name]) for name in key), strict=True))
        if sum(name in known for name in ids) > 0.5 * len(parts):
            return list(key)
    return []


def repeats(rows: pd.DataFrame, key: list[str]) -> float:
    """The share of rows that repeat an earlier row's time and sensor."""
    return rows.duplicated([WHEN, *key]).mean()


def candidates(rows: pd.DataFrame, labels: list[str], others: list[str]) -> Iterator[list[str]]:
    """Keys of one column, then of two and three. Whole numbers may be ids under any name."""
    numbered = [name for name in others if whole_numbers(rows[name]) is not None]
    numbered = [name for name in numbered if not has_word(name, CODE_WORDS)]
    yield from ([name] for name in [*labels, *numbered])
    yield from map(list, combinations(labels, 2))
    parts = [*labels, *(name for name in numbered if not re.fullmatch(VALUE_NAMES, name))]
    parts = [name for name in parts if rows[name].nunique() > 1][:MOST_LABELS]
    for size in (2, 3):
        yield from map(list, combinations(parts, size))
    yield from ([name] for name in others if name not in numbered)  # such as a latitude


def among_single_rows(rows: pd.DataFrame, labels: list[str], cfg: DataArgs) -> list[str]:
    """The key where few rows share a time: sensors that take turns, or follow each other."""
    labels = [name for name in labels if 1 < rows[name].nunique() <= len(rows) / 3]
    labels = [name for name in labels if not has_word(name, f"{CODE_WORDS}|day|weekday")]
    labels = [name for name in labels if names_an_id(name) or not holds_numbers(rows[name])]
    labels = labels[:MOST_LABELS]
    keys = [*combinations(labels, 1), *combinations(labels, 2)]
    if not is_steady(rows[WHEN].sort_values().diff()):  # then numbers may be ids, under any name
        keys += [(name,) for name in rows if name not in (WHEN, *cfg.keep_columns)][:MOST_LABELS]
    for key in keys:
        if take_turns(rows, list(key)):
            return list(key)
    ordinary = rows[~at_clock_change(rows[WHEN].to_numpy())]
    is_shared = ordinary[WHEN].duplicated(keep=False)
    for name in labels:
        # Sensors that ran only for a while share their times with the main one. Weather does not.
        minor = ordinary[name] != rows[name].mode()[0]
        overlaps = names_an_id(name) or is_shared[minor].mean() > 0.8
        if is_shared.sum() >= 6 and overlaps and repeats(ordinary, [name]) == 0:
            return [name]
    readings = [
        name for name in rows if name != WHEN and name not in labels and is_varied(rows[name])
    ]
    if len(readings) == 1 or cfg.channel or cfg.layout == "long":
        return [name for name in labels if names_a_place(name) or cfg.layout == "long"][:1]
    return []


def names_a_place(name: str) -> bool:
    return names_an_id(name) and (
        has_word(name, f"{PLACE_WORDS}|unique|item") or name.lower() == "id"
    )


def is_varied(column: pd.Series) -> bool:
    return column.nunique() > 1 and is_numeric(column) and not names_an_id(str(column.name))


def take_turns(rows: pd.DataFrame, key: list[str]) -> bool:
    """Whether the sensors that `key` would name report in turn, each at a steady pace."""
    rows = rows.sort_values(WHEN, kind="stable")
    sensor = rows.groupby(key, dropna=False).ngroup()
    changes = (sensor.diff() != 0).mean()
    if sensor.max() >= len(rows) / 3:
        return False
    own_gaps = rows[WHEN].groupby(sensor).diff()
    if changes > 0.6 and is_steady(own_gaps):
        return True
    # Where polls are often missed, one sensor's still never come close together.
    close = too_soon(rows[WHEN].drop_duplicates().diff())
    return changes > 0.5 and close > 0.1 and too_soon(own_gaps) < close / 5


def too_soon(gaps: pd.Series) -> float:
    """The share of gaps that are far shorter than is usual."""
    return (gaps < gaps.median() / 3).mean()


def is_steady(gaps: pd.Series) -> bool:
    seconds = gaps.dt.total_seconds().dropna()
    return bool((np.abs(seconds - seconds.median()) < 0.45 * seconds.median()).mean() > 0.7)


def lone_sensor(table: pd.DataFrame, plain: list[str], cfg: DataArgs) -> list[str]:
    """The key of a long table of one sensor; none for a wide table."""
    readings = [name for name in table if name not in plain and is_numeric(table[name])]
    return plain[:1] if len(readings) == 1 or cfg.channel or cfg.layout == "long" else []


def best_effort(rows: pd.DataFrame, labels: list[str], cfg: DataArgs) -> list[str]:
    """No key tells all rows apart. Take the best: its repeats are dealt with later."""
    labels = [name for name in labels if 1 < rows[name].nunique() <= len(rows) / 3]
    best = min(labels, key=lambda name: repeats(rows, [name]), default=None)
    if best is not None and repeats(rows, [best]) < repeats(rows, []):
        return [best]
    if cfg.repeats != "auto":
        return []
    raise UserError(
        "times repeat with other readings, and no column tells the rows apart:"
        " see --sensor-column and --time-column, or merge them with --repeats mean, sum or last."
        " If a row is one vehicle or person, add --repeats count --interval 1h"
    )
