"""From cells to numbers: decimal points and commas, thousands separators, and the spellings of "no value"."""

import numpy as np
import pandas as pd

from data import DataConfig, UserError, say

NO_VALUE = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "(null)", "none", "nil", "<na>", "\\n", "nd"}
NO_VALUE |= {"-", "--", "---", "\u2013", "\u2014", "?", ".", "..", "...", "*", "x", "missing", "no data", "(blank)"}
NO_VALUE |= {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "inf", "-inf", "n/d", "k.a."}
SPACES = "[ '\u00a0\u202f\u2009\u2019]"  # between thousands
WHOLE = rf"\d+|\d{{1,3}}(?:(?:{SPACES}|[.,])\d{{3}})+|\d{{1,2}}(?:,\d\d)+,\d{{3}}"  # 1234, 1,234 or India's 1,23,456
NUMBER = "[-+\u2212]?" + rf"(?:{WHOLE})?(?:[.,]\d*)?(?:[eE][-+]?\d+)?"


def as_text(column: pd.Series) -> pd.Series:
    """A column as text, where 400001.0 (an id that passed through floats) is 400001."""
    text = column.astype(str).where(column.notna(), "")
    return text.str.replace(r"^(\d+)\.0$", r"\1", regex=True)


def is_blank(text: pd.Series) -> pd.Series:
    return text.str.lower().isin(NO_VALUE)


def is_number(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(NUMBER) & text.str.contains(r"^[^eE]*\d")


def is_numeric(column: pd.Series) -> bool:
    """Whether most of what a column says is numbers. An empty one, a dead sensor's, counts."""
    if column.dtype.kind in "iuf":
        return True
    counts = column.value_counts()
    text = counts.index.to_series()
    return 2 * counts[is_number(text)].sum() >= counts[~is_blank(text)].sum()


def decimal_mark(text: pd.Series, cfg: DataConfig, point: bool) -> str:
    """Which of . and , starts the fraction in these numbers. The answer is kept in cfg, for later and shorter files."""
    if cfg.decimal != "auto":
        return "." if cfg.decimal == "point" else ","
    either = text.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
    sure = text[~either]
    points = sure[sure.str.fullmatch(r"[^.]*\.[^.,]*|[^.]*,[^.]*,[^.]*")]
    commas = sure[sure.str.fullmatch(r"[^,]*,[^.,]*|[^,]*\.[^,]*\.[^,]*")]
    if len(points) and len(commas):
        raise UserError(f"the table has both {points.iloc[0]} and {commas.iloc[0]}: use one decimal mark throughout")
    if len(points) or len(commas):
        cfg.decimal = "point" if len(points) else "comma"
    elif either.any():
        example = text[either].iloc[0]
        if point and "." in example:
            return "."
        # Among whole numbers below 1000, and with always three digits after it, the mark can only group thousands.
        grouped = sure.str.fullmatch(r"[1-9]\d{1,2}").any() and not sure.str.fullmatch(r"\d{4,}").any()
        if not grouped or not (point or either.sum() >= 10):
            raise UserError(f"{example} may be a fraction or thousands: settle it with --decimal point or comma")
        cfg.decimal = "point" if "," in example else "comma"
        say(f"note: {example} is read as thousands (--decimal overrules this)")
    return "," if cfg.decimal == "comma" else "."


def to_numbers(cells: pd.DataFrame, cfg: DataConfig, point: bool) -> np.ndarray:
    """(rows, columns) float32, NaN for no value. Each distinct text is read only once."""
    values, typed = np.empty(cells.shape, np.float32), np.array([d.kind in "iuf" for d in cells.dtypes], bool)
    values[:, typed] = cells.loc[:, typed].to_numpy(np.float32, na_value=np.nan)
    if typed.all():
        return values
    codes, distinct = pd.factorize(pd.concat([column for _, column in cells.loc[:, ~typed].items()]))
    text = pd.Series(distinct)
    numeric = is_number(text)
    digits = text[numeric].str.replace(SPACES, "", regex=True).str.replace("\u2212", "-")
    mark = decimal_mark(digits, cfg, point)
    other = "," if mark == "." else "."
    digits = digits.str.replace(rf"[{other}](\d\d,)?(\d{{3}})\b", r"\1\2", regex=True) if mark == "." else digits
    digits = digits.str.replace(rf"[{other}](\d{{3}})\b", r"\1", regex=True)
    parsed = pd.to_numeric(
        digits.where(~digits.str.contains(other, regex=False)).str.replace(mark, "."), errors="coerce"
    )
    numbers = parsed.astype(float).reindex(text.index)
    unread = text[numbers.isna() & ~is_blank(text)]
    if len(wrong := unread[unread.str.contains(r"\d")]):
        name = cells.columns[~typed][np.argmax(codes == wrong.index[0]) // len(cells)]
        raise UserError(f"{wrong.iloc[0]!r} in column {name} is no number: mend it, or see --decimal, --drop-columns")
    if len(unread):
        say(f"note: cells that say {', '.join(map(repr, unread[:5]))} count as missing")
    with np.errstate(over="ignore"):
        values[:, ~typed] = numbers.to_numpy(np.float32)[codes].reshape(-1, len(cells)).T
    return values
