"""Where a table's header is: below any title, above any units, or absent."""

from collections import Counter

import numpy as np
import pandas as pd

from data import DataConfig, UserError, say
from extras.tables.numbers import as_text, is_blank, is_number
from extras.tables.times import is_clock, is_date

BLANK, NUMBER, TIME, TEXT = range(4)
TOP = 60  # the header is among this many rows


def kinds(cells: pd.DataFrame) -> np.ndarray:
    text = pd.Series(cells.to_numpy().ravel(), dtype=str)
    tests = [is_blank(text), is_number(text), is_date(text) | is_clock(text)]
    return np.select(tests, [BLANK, NUMBER, TIME], TEXT).reshape(cells.shape)


def looks_like_ids(cells: pd.DataFrame, known: tuple[str, ...]) -> bool:
    """Whether the first of these rows of numbers names the columns: distinct whole numbers, unlike the rest."""
    first = as_text(cells.iloc[0])
    first = first[1:] if first.iloc[0] == "" else first  # above a column of row numbers
    if len(first) < 2 or first.duplicated().any() or not first.str.fullmatch(r"\d+").all():
        return False
    rest = cells.iloc[1:1000][first.index].apply(lambda c: pd.to_numeric(c.str.replace(",", "."), errors="coerce"))
    ids, values = first.astype(float).to_numpy(), rest.to_numpy(float).ravel()
    values = values[np.isfinite(values)]
    counting = len(ids) > 2 and ids[0] in (0, 1) and (np.diff(ids) == 1).all()
    unlike = len(values) > 0 and ((values % 1 > 0).mean() > 0.5 or ids.min() > 2 * values.max())
    return bool(counting or unlike or (known and set(known) <= set(first)))


def find_header(cells: pd.DataFrame, cfg: DataConfig) -> tuple[int | None, int]:
    """The header's row, if any, and the first row below it."""
    top, sample = kinds(cells[:TOP]), kinds(cells.iloc[len(cells) // 2 :: len(cells) // 200 + 1])
    usual = np.array([max((NUMBER, TIME, TEXT), key=list(c).count) if c.any() else BLANK for c in sample.T])
    filled = (cells[:TOP] != "").sum(axis=1).to_numpy()
    full = filled >= min(max(0.6 * (usual != BLANK).sum(), 2), filled.max())  # a title fills only a cell or two
    # A header has something else where the body has times, or, without times, where it has most of its numbers.
    if (usual == TIME).any():
        odd = (top[:, usual == TIME] != TIME).all(1)
    else:
        words = (top[:, usual == NUMBER] == TEXT) | (top[:, usual == NUMBER] == TIME)
        odd = (words.mean(1) > 0.5) | (words[:, :1].any(1)) if words.size else np.arange(len(top)) == full.argmax()
    body = int(np.argmax(full & ~odd)) if (full & ~odd).any() else len(top)
    if cfg.header == "no":
        return None, int(full.argmax())
    if above := [row for row in range(body) if full[row]]:  # of names and units, the names differ more
        return max(above, key=lambda row: (cells.iloc[row].nunique() - (filled[row] < cells.shape[1]), -row)), body
    if cfg.header == "yes":
        return body, body + 1
    if (usual == TIME).any():
        return None, int(odd.argmin())
    if looks_like_ids(cells[body:], cfg.keep_columns):
        say("note: the first row is taken as the sensors' ids (--header no overrules this)")
        return body, body + 1
    say("note: the first row is taken as readings, not as a header (--header yes overrules this)")
    return None, body


def with_header(cells: pd.DataFrame, cfg: DataConfig) -> tuple[pd.DataFrame, bool]:
    """The rows below the header, under their columns' names; and whether there was a header."""
    if cells.empty:
        raise UserError("the table has no cells")
    names, table = cells.attrs.get("names"), cells
    if names is None:
        row, body = find_header(cells, cfg)
        names, table = None if row is None else list(as_text(cells.iloc[row])), cells[body:]
        if row is not None:  # files that were joined repeat their header
            table = table[~(table == cells.iloc[row]).all(axis=1)]
    labels = [" ".join(name.split()) or f"column {n + 1}" for n, name in enumerate(names or [""] * cells.shape[1])]
    if twice := [name for name, count in Counter(labels).items() if count > 1]:
        raise UserError(f"the header names {twice[0]} more than once: give each column a name of its own")
    if table.empty:
        raise UserError("the table has no rows of readings below its header")
    table = table.set_axis(labels, axis=1).reset_index(drop=True)
    table.attrs = {}
    return table, names is not None
