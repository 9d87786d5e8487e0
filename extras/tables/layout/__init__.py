"""How a table is laid out: its header, and one recogniser a file.

A recogniser returns None for a table that is not of its kind. series.py lists them in the order in
which they are tried, so a new layout is a new file here and its name there.
"""

from extras.tables.clocks import is_clock
from extras.tables.layout.header import (
    BLANK,
    NUMBER,
    TEXT,
    TIME,
    TOP,
    find_header,
    kinds,
    looks_like_ids,
    with_header,
)
from extras.tables.numbers import as_text, is_blank, is_number
from extras.tables.stamps import is_date

__all__ = ["BLANK", "NUMBER", "TEXT", "TIME", "TOP"]
__all__ += ["find_header", "kinds", "looks_like_ids", "with_header"]
__all__ += ["as_text", "is_blank", "is_clock", "is_date", "is_number"]
