"""Cells that say yes or no."""

import pandas as pd

from extras.tables.numbers import as_text, is_blank

_YES = "1 1.0 1,0 true t yes y x on ja j wahr waar oui vrai si sí sì sim verdadero vero ✓ ✔"
_NO = "0 0.0 0,0 false f no n off nein nee falsch onwaar non faux não nao falso"
_TRUTHS = dict.fromkeys(_YES.split(), 1.0) | dict.fromkeys(_NO.split(), 0.0)


def truths(column: pd.Series) -> pd.Series:
    """1 for yes, 0 for no, and NaN for every other cell."""
    return as_text(column).str.lower().map(_TRUTHS).astype(float)


def says_yes_or_no(column: pd.Series) -> bool:
    """Whether each cell that says anything does."""
    cells = as_text(pd.Series(column.unique()))
    said = truths(cells).notna()
    return bool(said.any() and (said | is_blank(cells)).all())
