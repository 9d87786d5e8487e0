"""Where a table's header is: below any title, above any units, over two rows, or absent."""

from collections import Counter

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.clocks import is_clock
from extras.tables.files import NoRows
from extras.tables.names import CLOCK_NAMES, CODE_WORDS, DATE_NAMES, has_word, visible
from extras.tables.numbers import as_floats, as_text, is_blank, is_number
from extras.tables.stamps import is_date
from harness.messages import say

BLANK, NUMBER, TIME, TEXT = range(4)
TOP = 60  # the header is among this many rows


def kinds(cells: pd.DataFrame) -> np.ndarray:
    codes, texts = pd.factorize(cells.to_numpy().ravel())
    text = pd.Series(texts, dtype=str)
    tests = [is_blank(text), is_number(text), is_date(text) | is_clock(text)]
    return np.select(tests, [BLANK, NUMBER, TIME], TEXT)[codes].reshape(cells.shape)


def usual_kinds(cells: pd.DataFrame) -> np.ndarray:
    """What each column mostly holds in the table's lower half."""
    sample = kinds(cells.iloc[len(cells) // 2 :: len(cells) // 200 + 1])
    often = np.stack([(sample == kind).sum(axis=0) for kind in (NUMBER, TIME, TEXT)])
    return np.where(often.any(axis=0), NUMBER + often.argmax(axis=0), BLANK)


def looks_like_ids(cells: pd.DataFrame, known: tuple[str, ...]) -> bool:
    """Whether the first of these rows of numbers is distinct whole numbers, unlike the rest."""
    first = as_text(cells.iloc[0])
    if first.iloc[0] == "":  # above a column of row numbers
        first = first[1:]
    if len(first) < 2 or first.duplicated().any() or not first.str.fullmatch(r"\d+").all():
        return False
    ids = first.astype(float).to_numpy()
    rest = pd.Series(cells.iloc[1:1000][first.index].to_numpy().ravel(), dtype=str)
    values = as_floats(rest.str.replace(",", "."))
    values = values[np.isfinite(values)]
    counting = len(ids) > 2 and ids[0] in (0, 1) and (np.diff(ids) == 1).all()
    unlike = len(values) > 0 and ((values % 1 > 0).mean() > 0.5 or ids.min() > 2 * values.max())
    return bool(counting or unlike or (known and set(known) <= set(first)))


def unlike_the_body(rows: pd.DataFrame, usual: np.ndarray) -> np.ndarray:
    """The rows with something else where the body has times, or else where it has its numbers."""
    top = kinds(rows)
    if (usual == TIME).any():
        return _above_the_times(rows, top, usual)
    # A word that runs down a column, such as "undefined", is no name.
    runs_down = ((rows == rows.shift()) | (rows == rows.shift(-1))).to_numpy(bool)
    is_one_word = (rows.nunique(axis=1) == 1).to_numpy()[:, None] & (rows.shape[1] > 1)
    runs_down = runs_down & ((top == NUMBER).any(axis=1, keepdims=True) | is_one_word)
    words = (np.isin(top, (TEXT, TIME)) & ~runs_down)[:, usual == NUMBER]
    has_digit = rows.loc[:, usual == NUMBER].iloc[:, 0].str.contains(r"\d").to_numpy(bool)
    is_dirty = has_digit & (words.sum(axis=1) == 1)  # a reading such as "about 19"
    is_dirty[0] = False
    return (words.mean(axis=1) > 0.5) | (words[:, 0] & ~is_dirty)


def _above_the_times(rows: pd.DataFrame, top: np.ndarray, usual: np.ndarray) -> np.ndarray:
    words = np.isin(top[:, usual == NUMBER], (TEXT, TIME)).sum(axis=1)
    numbers = (top[:, usual == NUMBER] == NUMBER).sum(axis=1)
    has_time = (top[:, usual == TIME] == TIME).any(axis=1)
    stamps = rows.loc[:, usual == TIME].apply(lambda text: text.str.match(r"\d+\D+\d+\D+\d"))
    is_mistyped = stamps.any(axis=1).to_numpy(bool) & (words == 0)
    odd = ~has_time & ~is_mistyped
    # A title may begin with a date: it has words beside that, and the header is still to come.
    first = np.argmax(~odd & (words == 0))
    header = np.flatnonzero((odd & (words > 0))[:first]).max(initial=0)
    odd[:header] |= (words >= numbers)[:header]
    return odd


def _first_readings(
    rows: pd.DataFrame, odd: np.ndarray, full: np.ndarray, usual: np.ndarray
) -> int:
    """The first row of the body. It need not be full: most sensors may begin later."""
    top = kinds(rows)[:, usual == NUMBER]
    only_numbers = ~odd & (top == NUMBER).any(axis=1) & ~(top == TEXT).any(axis=1)
    begins_a_run = pd.Series(only_numbers).rolling(3).sum().shift(-2).to_numpy() == 3
    is_body = (full & ~odd) | begins_a_run
    body = int(is_body.argmax()) if is_body.any() else len(top)
    while body and only_numbers[body - 1]:
        body -= 1
    return body


def _row_of_names(cells: pd.DataFrame, above: list[int], usual: np.ndarray) -> int:
    """Of the full rows above the body, the header. A title with commas fills a row too."""
    if len(above) == 1:
        return above[0]
    names = {row: set(cells.iloc[row]) - {""} for row in above}
    fitting = {row: len(set(cells.iloc[row][usual != BLANK]) - {""}) for row in above}
    signs = {row: _signs_of_a_title(cells, row, usual) for row in above}

    def is_title(row: int) -> bool:
        """One sign more will do against a row with as many names; else it takes two."""
        later = [other for other in above if other > row]
        return any(signs[row] - signs[other] > (fitting[other] < fitting[row]) for other in later)

    # Of names and units, the names differ more.
    return max((row for row in above if not is_title(row)), key=lambda row: len(names[row]))


def _signs_of_a_title(cells: pd.DataFrame, row: int, usual: np.ndarray) -> int:
    text = as_text(cells.iloc[row])
    said = text[text != ""]
    pairs = said + ", " + said.shift(-1).fillna("")  # a comma may cut a date in two
    above_times = text[usual == TIME]
    names_time = above_times.str.fullmatch(DATE_NAMES) | above_times.str.fullmatch(CLOCK_NAMES)
    signs = [
        row in cells.attrs.get("prose", ()),
        is_date(pairs).any() and not is_date(said).iloc[-3:].all(),
        (text[usual == BLANK] != "").any(),  # it is wider than the table
        not names_time.any(),
        said.str.contains(r"^# |:(?: |$)").any(),
        (cells.iloc[row + 1 : row + 2] == "").all(axis=None),  # an empty row sets it off
    ]
    return sum(map(bool, signs))


def find_header(cells: pd.DataFrame, cfg: DataArgs) -> tuple[int | None, int]:
    """The header's row, if any, and the first row below it."""
    usual = usual_kinds(cells)
    filled = (cells[:TOP] != "").sum(axis=1).to_numpy()
    enough = max(0.6 * (usual != BLANK).sum(), 2)  # a title fills only a cell or two
    full = filled >= min(enough, filled.max())
    if (usual != BLANK).sum() > 1:
        full &= filled > 1
    if np.isin(usual, (NUMBER, TIME)).any():
        odd = unlike_the_body(cells[:TOP], usual)
    else:
        odd = np.arange(len(full)) == full.argmax()
    body = _first_readings(cells[:TOP], odd, full, usual)
    if cfg.header == "no":
        return None, min(int(full.argmax()), body)
    above = [row for row in range(body) if full[row]]
    if above:
        row = _row_of_names(cells, above, usual)
        return row, first_body_row(cells, above[-1], body, odd, usual)
    if cfg.header == "yes":
        return body, body + 1
    if (usual == TIME).any():
        return None, int(odd.argmin())
    if looks_like_ids(cells[body:], cfg.keep_columns):
        say("note: the first row is taken as the sensors' ids (--header no overrules this)")
        return body, body + 1
    say("note: the first row is taken as readings, not as a header (--header yes overrules this)")
    return None, body


def first_body_row(
    cells: pd.DataFrame, last: int, body: int, odd: np.ndarray, usual: np.ndarray
) -> int:
    """The first step below the `last` row of the header, however few readings it has."""
    if not (usual == TIME).any():  # then empty rows are steps, but a single one only sets off
        between = kinds(cells[last + 1 : body])
        body = last + 1 + int(np.argmax([*(between == NUMBER).any(axis=1), True]))
        is_empty = (between[: body - last - 1] == BLANK).all(axis=1)
        empty = int(is_empty[::-1].cumprod().sum())
        return body - empty if empty > 1 else body
    return next((row for row in range(last + 1, body) if not odd[row]), body)


def joined_names(cells: pd.DataFrame, row: int, body: int) -> list[str] | None:
    """Names such as site/direction from two rows. A merged cell of the upper one reaches right."""
    for upper in (row - 1, row):
        if upper < 0 or upper + 1 >= body:
            continue
        first = as_text(cells.iloc[upper])
        first = first.mask(first == "").ffill().fillna("")
        pairs = zip(first, as_text(cells.iloc[upper + 1]), strict=True)
        names = ["/".join(filter(None, pair)) for pair in pairs]
        if len(set(names)) == len(names):
            say("note: the header has two rows, which are joined with a /")
            return names
    return None


def labelled(names: list[str]) -> list[str]:
    """A label for each column. A status that follows each sensor takes that sensor's name."""
    labels = [" ".join(name.split()) or f"column {n + 1}" for n, name in enumerate(names)]
    often = Counter(labels)
    for n in range(1, len(labels)):
        if often[labels[n]] > 1 and has_word(labels[n], CODE_WORDS):
            labels[n] = f"{labels[n - 1]} {labels[n]}"
    return labels


def repeated(labels: list[str]) -> list[str]:
    return [name for name, count in Counter(map(visible, labels)).items() if count > 1]


def with_header(cells: pd.DataFrame, cfg: DataArgs) -> tuple[pd.DataFrame, bool]:
    """The rows below the header, under their columns' names; and whether there was a header."""
    if cells.empty:
        raise NoRows("the table has no cells")
    names = cells.attrs.get("names")
    table = cells
    if names is None:
        row, body = find_header(cells, cfg)
        table = cells[body:]
        if body > (row is not None):
            say(f"note: the readings begin in row {body + 1}; above are a title, names or units")
        if row is not None:
            names = list(as_text(cells.iloc[row]))
            if repeated(labelled(names)):
                names = joined_names(cells, row, body) or names
            table = table[~(table == cells.iloc[row]).all(axis=1)]  # joined files repeat it
    labels = labelled(names or [""] * cells.shape[1])
    if repeated(labels):
        raise UserError(
            f"the header names {repeated(labels)[0]} more than once:"
            " give each column a name of its own,"
            " or number the columns with --header no"
        )
    if table.empty:
        raise NoRows("the table has no rows of readings below its header")
    table = table.set_axis(labels, axis=1).reset_index(drop=True)
    table.attrs = {}
    return table, names is not None
