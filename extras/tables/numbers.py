"""From cells to numbers: decimal marks, thousands separators, and the spellings of "no value"."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.tables.names import listed
from harness.messages import say

NO_VALUE = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "(null)", "none", "nil"}
NO_VALUE |= {"<na>", "\\n", "nd", "n/d", "k.a.", "missing", "no data", "(blank)", "inf", "-inf"}
NO_VALUE |= {"-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "...", "*", "x"}
NO_VALUE |= {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#null!"}
SPACES = "[ '\u00a0\u202f\u2009\u2019]"  # between thousands
# 1234, 1,234 or India's 1,23,456
WHOLE = rf"\d+|\d{{1,3}}(?:(?:{SPACES}|[.,])\d{{3}})+|\d{{1,2}}(?:,\d\d)+,\d{{3}}"
NUMBER = "[-+\u2212]?" + rf"(?:{WHOLE})?(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
PLAIN = re.compile(r"(?:-?\d+(?:[.,]\d+)?)?")


def is_typed(column: pd.Series) -> bool:
    """Whether the file itself stores the column as numbers, as Parquet does."""
    return column.dtype.kind in "iuf"


def is_plain(column: pd.Series) -> bool:
    """Whether each cell is a plain number, or empty. It spares most columns the slower tests."""
    return is_typed(column) or all(PLAIN.fullmatch(str(cell)) for cell in column.unique().tolist())


def distinct(parse: Callable[[pd.Series], pd.Series], text: pd.Series) -> pd.Series:
    """Parse each distinct text once."""
    codes, texts = pd.factorize(text.fillna(""))
    return parse(pd.Series(texts, dtype=object)).take(codes).set_axis(text.index)


def as_text(column: pd.Series) -> pd.Series:
    """A column as text, where 400001.0 (an id that passed through floats) is 400001."""
    text = column.astype(str).where(column.notna(), "")
    if not text.str.endswith(".0").any():
        return text
    return text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)


def as_floats(column: pd.Series) -> np.ndarray:
    """A column's plainly written numbers, and NaN for every other cell."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    numbers = pd.to_numeric(pd.Series(cells), errors="coerce")
    floats = numbers.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(floats), floats, np.nan)[codes]


def whole_numbers(column: pd.Series) -> np.ndarray | None:
    """The sorted, distinct numbers of a column of whole numbers; None for any other column."""
    numbers = as_floats(column)
    known = numbers[np.isfinite(numbers)]
    if len(known) <= 0.9 * len(numbers) or (known % 1).any():  # a few rows may be totals or remarks
        return None
    return np.unique(known)


def is_blank(text: pd.Series) -> pd.Series:
    return text.str.lower().isin(NO_VALUE)


def is_number(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(NUMBER) & text.str.contains(r"^[^eE]*\d")


def is_numeric(column: pd.Series) -> bool:
    """Whether most of what a column says is numbers. An empty one, a dead sensor's, counts."""
    if is_plain(column):
        return True
    counts = column.value_counts()
    text = counts.index.to_series()
    return 2 * counts[is_number(text)].sum() >= counts[~is_blank(text)].sum()


def words_in(column: pd.Series) -> set[str]:
    """What a column says besides numbers and the usual spellings of "no value"."""
    if is_plain(column):
        return set()
    text = pd.Series(column.unique(), dtype=str)
    return set(text[~is_number(text) & ~is_blank(text)])


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric, but for a word such as "undefined" in however many cells."""
    if is_numeric(column):
        return True
    text = pd.Series(column.unique(), dtype=str)
    return is_number(text).sum() >= len(words_in(column))


def decimal_mark(text: pd.Series, cfg: DataArgs, point: bool) -> str:
    """Which of . and , starts the fraction. It is kept in cfg, for later and shorter files."""
    if cfg.decimal != "auto":
        return "." if cfg.decimal == "point" else ","
    either = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
    sure = text[~either]
    points = sure[sure.str.fullmatch(r"[^.]*\.[^.,]*|[^.]*,[^.]*,[^.]*")]
    commas = sure[sure.str.fullmatch(r"[^,]*,[^.,]*|[^,]*\.[^,]*\.[^,]*")]
    if len(points) and len(commas):
        both = f"{points.iloc[0]} and {commas.iloc[0]}"
        raise UserError(f"the table has both {both}: use one decimal mark throughout")
    if len(points) or len(commas):
        cfg.decimal = "point" if len(points) else "comma"
    elif either.any():
        example = text[either].iloc[0]
        if point and "." in example:
            return "."
        # Among whole numbers below 1000, a mark with always three digits after it groups thousands.
        has_small = sure.str.fullmatch(r"[1-9]\d{1,2}").any()
        has_ungrouped = sure.str.fullmatch(r"\d{4,}").any()
        if not has_small or has_ungrouped or not (point or either.sum() >= 10):
            raise UserError(
                f"{example} may be a fraction or thousands: settle it with --decimal point or comma"
            )
        cfg.decimal = "point" if "," in example else "comma"
        say(f"note: {example} is read as thousands (--decimal overrules this)")
    return "," if cfg.decimal == "comma" else "."


def parse_numbers(text: pd.Series, cfg: DataArgs, point: bool) -> pd.Series:
    """NaN for a text that is no number under the table's decimal mark."""
    digits = text[is_number(text)].str.replace(SPACES, "", regex=True).str.replace("\u2212", "-")
    mark = decimal_mark(digits, cfg, point)
    separator = "," if mark == "." else "."
    if mark == ".":
        digits = digits.str.replace(r",(\d\d,)?(\d{3})\b", r"\1\2", regex=True)
    digits = digits.str.replace(rf"[{separator}](\d{{3}})\b", r"\1", regex=True)
    digits = digits.where(~digits.str.contains(separator, regex=False))
    numbers = pd.to_numeric(digits.str.replace(mark, "."), errors="coerce")
    return numbers.astype(float).reindex(text.index)


def to_numbers(cells: pd.DataFrame, cfg: DataArgs, point: bool) -> np.ndarray:
    """(rows, columns) float32, NaN for no value. Each distinct text is read only once."""
    values = np.empty(cells.shape, np.float32)
    typed = np.array([dtype.kind in "iuf" for dtype in cells.dtypes], bool)
    values[:, typed] = cells.loc[:, typed].to_numpy(np.float32, na_value=np.nan)
    if typed.all():
        return values
    written = cells.loc[:, ~typed]
    codes, texts = pd.factorize(pd.concat([column for _, column in written.items()]))
    text = pd.Series(texts)
    numbers = parse_numbers(text, cfg, point)
    unread = text[numbers.isna() & ~is_blank(text)]
    wrong = unread[unread.str.contains(r"\d") & ~unread.isin(cfg.markers)]
    if len(wrong):
        name = written.columns[np.argmax(codes == wrong.index[0]) // len(cells)]
        raise UserError(
            f"{wrong.iloc[0]!r} in column {name} is no number: mend it, name it in --markers"
            " if it stands for no reading, or see --decimal, --drop-columns"
        )
    if len(unread):
        say(f"note: cells that say {listed(map(repr, unread), 5)} count as missing")
    with np.errstate(over="ignore"):
        values[:, ~typed] = numbers.to_numpy(np.float32)[codes].reshape(-1, len(cells)).T
    return values
