"""Each row's sensor id in a long table: one id for one sensor, and two for two."""

import re

import pandas as pd

from data import DataArgs, UserError
from extras.tables.grid import at_clock_change
from extras.tables.names import CODE_WORDS, VALUE_NAMES, folded, has_word, listed, visible
from extras.tables.numbers import as_text, distinct
from extras.tables.times import Times, instants
from harness.messages import say


def sensor_ids(
    table: pd.DataFrame, keys: list[str], times: Times, cfg: DataArgs
) -> tuple[pd.Series, list[str]]:
    """The ids, and the columns that they are made of."""
    names = as_text(table[keys[0]])
    if (names == "").any():
        at = times.local[(names == "").argmax()]
        raise UserError(f"the row at {at} has no sensor in column {keys[0]}: mend it")
    for key in keys[1:]:
        names = names + "/" + as_text(table[key])
    when = pd.Series(instants(times), table.index)
    names = one_spelling(names, when)
    others = table.drop(columns=keys)
    part = known_part(names, others, cfg) or telling_part(names, when, others, cfg)
    if part is None:
        return names, keys
    column, shared = part
    say(
        f"note: sensors share the name {listed(names[shared].unique(), 5)}, and column {column}"
        " tells them apart (--sensor-column overrules this)"
    )
    return names.mask(shared, names + "/" + as_text(table[column])), [*keys, column]


def one_spelling(names: pd.Series, when: pd.Series) -> pd.Series:
    """A no-break space is a space. A1 and a1 are one sensor, unless they share a time."""
    spellings = names.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    if len({folded(name) for name in spellings}) == len(spellings):
        return names
    rows = pd.DataFrame({"when": when, "seen": distinct(lambda text: text.map(visible), names)})
    rows = rows.drop_duplicates()
    rows["folded"] = distinct(lambda text: text.map(folded), rows["seen"])
    apart = set(rows["folded"][rows.duplicated(["when", "folded"])])
    chosen: dict[str, str] = {}
    spelled = {}
    for name in sorted(spellings, key=lambda name: name != visible(name)):  # plain, then frequent
        sensor = visible(name) if folded(name) in apart else folded(name)
        spelled[name] = chosen.setdefault(sensor, name)
    merged = [f"{name!r} as {new!r}" for name, new in spelled.items() if name != new]
    if merged:
        say(
            "note: ids that differ only in spaces, case, accents, a dot or leading zeros are merged:"
            f" {listed(merged, 5)}"
        )
    return names.map(spelled)


def known_part(
    names: pd.Series, others: pd.DataFrame, cfg: DataArgs
) -> tuple[str, pd.Series] | None:
    """The column that completes ids as a trained model knows them, and the rows that need it."""
    unmatched = {name for name in cfg.keep_columns if "/" in name} - set(names.unique())
    for column in others if unmatched else ():
        completed = (names + "/" + as_text(others[column])).isin(unmatched)
        if completed.any():
            return column, completed
    return None


def telling_part(
    names: pd.Series, when: pd.Series, others: pd.DataFrame, cfg: DataArgs
) -> tuple[str, pd.Series] | None:
    """The column that tells apart sensors of one name, and the rows of those sensors."""
    rows = pd.DataFrame({"name": names, "when": when})
    if cfg.repeats != "auto" or not rows.duplicated().any():
        return None
    ordinary = ~pd.concat([rows, others], axis=1).duplicated() & ~at_clock_change(when.to_numpy())
    clashes = names[ordinary][rows[ordinary].duplicated()].value_counts()
    shared = names.isin(clashes.index[clashes >= 3])
    if not shared.any():
        return None
    rows = rows[shared & ordinary]
    most = rows.value_counts().max()  # the sensors under one name
    for column in others:
        if column == cfg.channel or re.fullmatch(VALUE_NAMES, column) or is_status(column):
            continue
        is_steady = others[column][rows.index].groupby(rows["name"]).nunique().max() <= most
        if is_steady and not rows.assign(part=others[column]).duplicated().any():
            return column, shared
    return None


def is_status(name: str) -> bool:
    return has_word(name, CODE_WORDS) and not has_word(name, r"lat\w*|lon\w*|lng|type|typ|class")
