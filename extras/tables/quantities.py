"""From a covariate's cells to numbers. They may be numbers, yes and no, words, or blank."""

import re

import numpy as np
import pandas as pd

from data import DAY, DataArgs, UserError
from extras.tables.layout.table import Table
from extras.tables.markers import to_readings
from extras.tables.numbers import as_text, distinct, is_blank, is_plain
from extras.tables.times import mostly
from extras.tables.truths import says_yes_or_no, truths
from harness.messages import say
from harness.readings import high_markers

_MOST_WORDS = 8  # of a column; rarer ones are pooled,
_FEWEST_DAYS = 3  # as are those that it says on fewer days
_LOW_MARKERS = np.array([-99, -99.9, -999, -999.9, -9999, -9999.9], np.float32)


def quantities(column: pd.Series, rows: Table, cfg: DataArgs) -> dict[str, np.ndarray]:
    """One column of numbers; or for words, one of 1 and 0 for each."""
    name = str(column.name)
    seconds = rows.times.local.astype(np.int64) if rows.times else DAY * np.arange(len(column))
    if says_yes_or_no(column):
        values = distinct(truths, as_text(column)).to_numpy(np.float32, copy=True)
    elif is_plain(column) or _has_figures(column):
        values = _numbers(column, cfg, rows.point)
    else:
        return _by_word(column, seconds)
    blank = np.isnan(values)
    stated = np.unique(values[~blank])
    lacks_zero = len(stated) > 0 and stated[0] > 0
    if lacks_zero and blank.any() and (len(stated) == 1 or _is_rare(~blank, seconds, 0.5)):
        say(f"note: a blank cell of {name} counts as 0, for no event")
        values[blank] = 0
    return {name: values}


def _has_figures(column: pd.Series) -> bool:
    """Numbers with a unit count too: they are to be refused, and not to pass for words."""
    cells = pd.Series(column.unique(), dtype=str)
    return is_blank(cells).all() or mostly(lambda text: text.str.match(r"\W*\d"), cells)


def _numbers(column: pd.Series, cfg: DataArgs, point: bool) -> np.ndarray:
    """Only a number such as -999, far from all others, is a marker. A -2 is a frost."""
    try:
        values = to_readings(column.to_frame(), None, cfg, point)[:, 0]
    except UserError as error:  # the other flags that it offers are for readings
        raise UserError(
            re.sub(": mend it, .*", ": mend it, or see --decimal", str(error))
        ) from None
    is_low = np.isin(values, _LOW_MARKERS)
    lowest = np.min(values, where=~is_low & ~np.isnan(values), initial=0)
    marked = (is_low & (values < 3 * lowest)) | np.isin(values, high_markers(values))
    if marked.any():
        say(
            f"note: {marked.sum():,} cells of {values[marked][0]:g} in {column.name} count as missing"
        )
    return np.where(marked | np.isinf(values), np.nan, values)


def _is_rare(stated: np.ndarray, seconds: np.ndarray, most: float) -> bool:
    """Whether cells are filled now and then, as for events; not as for a value every few hours."""
    times, place = np.unique(seconds, return_inverse=True)
    filled = np.unique(place[stated])
    gaps = np.diff(times[filled])
    if not len(gaps):
        return True
    usual = np.median(gaps)
    is_sampled = np.median(np.diff(times)) < usual <= DAY and (gaps == usual).mean() > 0.8
    within = stated[(place >= filled[0]) & (place <= filled[-1])]
    return not is_sampled and within.mean() < most


def _by_word(column: pd.Series, seconds: np.ndarray) -> dict[str, np.ndarray]:
    """The usual word, or the blank, gets no column: the others are set against it."""
    words = as_text(column).str.lower().str.removesuffix(".")
    stated = ~is_blank(words).to_numpy()
    days = pd.Series(seconds // DAY)[stated].groupby(words.to_numpy()[stated]).nunique()
    order = days.index[np.argsort(-words.value_counts()[days.index].to_numpy(), kind="stable")]
    is_event = not stated.all() and (len(order) == 1 or _is_rare(stated, seconds, 0.9))
    kinds = list(order if is_event else order[1:])
    if is_event:
        say(f"note: a blank cell of {column.name} counts as no event")
    groups = {word: [word] for word in kinds[:_MOST_WORDS] if days[word] >= _FEWEST_DAYS}
    if rare := [word for word in kinds if word not in groups]:
        groups[rare[0] if len(rare) == 1 else f"{len(rare)} rare words"] = rare
    named = {f"{column.name}={word}": group for word, group in groups.items()}
    return {
        name: np.where(stated | is_event, words.isin(group), np.nan).astype(np.float32)
        for name, group in (named or {str(column.name): []}).items()
    }
