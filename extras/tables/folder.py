"""A folder of tables, one for each day, month or sensor, as one table."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from data import DAY, DataArgs, UserError
from extras.tables.clocks import STEPS_A_DAY
from extras.tables.files import NoRows, read_cells
from extras.tables.layout.date_parts import find_parts
from extras.tables.layout.header import with_header
from extras.tables.names import folded, listed, names_an_id, natural_order
from extras.tables.notes import each_once, silently
from extras.tables.numbers import as_text, holds_numbers
from extras.tables.stamps import is_date
from extras.tables.times import find_columns
from harness.messages import say

SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xlsx",
    ".xls",
    ".parquet",
    ".gz",
    ".bz2",
    ".xz",
    ".zip",
}
YEAR_FIRST = r"((?:19|20)\d\d)[-_./]?([01]\d)[-_./]?([0-3]\d)"
YEAR_LAST = r"(\d\d?)([-_.])(\d\d?)[-_.]((?:19|20)\d\d)"
FILE_DATE = "date in the file's name"  # columns that the table may gain
FILE_ROW = "row of the file"
FILE_NAME = "file's name"


def read_folder(folder: Path, cfg: DataArgs) -> pd.DataFrame:
    """The rows of all its tables, as read_cells gives one file's. attrs["headed"] is added."""
    tables: dict[str, pd.DataFrame] = {}
    headed = point = True
    with each_once():
        for name in table_files(folder, cfg):
            try:
                cells = read_cells(folder / name, cfg)
                tables[name], has_header = with_known_header(cells, tables, cfg)
            except NoRows:
                say(f"note: {name} has no rows, and is left out")
                continue
            except UserError as error:
                raise UserError(f"{name}: {error}") from None
            headed &= has_header
            point &= cells.attrs["point"]
    if not tables:
        raise UserError("the folder has no table with rows (CSV, Excel or Parquet): name a file")
    tables, time_columns = with_times(tables, cfg)
    names = list(tables)
    say(f"note: {len(names):,} files are joined, from {names[0]} to {names[-1]}")
    if time_columns == [FILE_DATE] and is_row_a_step(tables):
        tables = {name: with_clock(table, cfg) for name, table in tables.items()}
    cells = joined(tables, time_columns)
    cells.attrs.update(names=list(cells.columns), headed=headed, point=point)
    return cells


def with_known_header(
    cells: pd.DataFrame, earlier: dict[str, pd.DataFrame], cfg: DataArgs
) -> tuple[pd.DataFrame, bool]:
    """As with_header, but without a search where a file begins with the names of the one before."""
    names = list(next(reversed(earlier.values()), []))
    if len(cells) > 1 and list(cells.iloc[0]) == names:
        return cells[1:].set_axis(names, axis=1), True
    table, headed = with_header(cells, cfg)
    gone = {folded(name): name for name in names if name not in table}
    respelled = {
        name: gone.pop(folded(name)) for name in table if name not in names and folded(name) in gone
    }
    for name, earlier_name in respelled.items():
        say(f"note: column {name} is taken to be the {earlier_name} of earlier files")
    return table.rename(columns=respelled), headed


def table_files(folder: Path, cfg: DataArgs) -> list[str]:
    names = []
    others = []
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        if not path.is_file() or re.search(r"(^|/)(\.|~\$|__MACOSX)", name):
            continue
        is_prose = re.match(r"(?i)read.?me|licen[cs]e", path.name)
        is_graph = bool(cfg.graph) and path.resolve() == Path(cfg.graph).resolve()
        if path.suffix.lower() in SUFFIXES and not is_prose and not is_graph:
            names.append(name)
        else:
            others.append(name)
    notes = _notes(folder, names, cfg) if names else []
    if names and others + notes:
        say(f"note: files left out: {listed(sorted(others + notes), 5)}")
    return sorted(set(names) - set(notes), key=natural_order)


def _notes(folder: Path, names: list[str], cfg: DataArgs) -> list[str]:
    """Single lines, and stray .txt files, that have no column in common with the tables."""
    sizes = {name: (folder / name).stat().st_size for name in names}
    by_suffix: Counter[str] = Counter()
    for name in names:
        by_suffix[Path(name).suffix] += sizes[name]
    usual = by_suffix.most_common(1)[0][0]
    table = max((name for name in names if name.endswith(usual)), key=sizes.__getitem__)
    short = [name for name in names if sizes[name] < 1000]
    doubtful = {name for name in short if len((folder / name).read_bytes().splitlines()) == 1}
    doubtful |= {name for name in names if name.endswith(".txt") and usual != ".txt"}
    header = _header(folder / table, cfg) if doubtful else set()
    return [name for name in doubtful if header and not header & _header(folder / name, cfg)]


def _header(path: Path, cfg: DataArgs) -> set[str]:
    """The names of a file's columns, or else the last one's number. Nothing, if it is no table."""
    with silently(), suppress(UserError):
        table, headed = with_header(read_cells(path, cfg), cfg)
        return set(map(folded, table.columns if headed else table.columns[-1:]))
    return set()


def date_in(name: str) -> str:
    """The date in a file's path, written for parse_dates; empty if there is none."""
    match = re.search(rf"(?<!\d){YEAR_FIRST}(?!\d)", name)
    if match:
        return "-".join(match.groups())
    match = re.search(YEAR_LAST, name)
    if not match:
        return ""
    return ("." if match[2] == "." else "/").join(match.group(1, 3, 4))


def time_columns_of(table: pd.DataFrame, cfg: DataArgs) -> tuple[list[str], bool]:
    """The columns that hold the time, and whether the table has dates."""
    named = tuple(name for name in table if name.casefold() in map(str.casefold, cfg.time_column))
    date, clock = find_columns(table, replace(cfg, time_column=named))
    parts = find_parts(table)
    columns = [date, clock or parts.hour, *(parts.columns if parts.has_date else ())]
    has_dates = (
        date is not None or parts.has_date or is_date(pd.Series(table.columns, dtype=str)).any()
    )
    return list(dict.fromkeys(filter(None, columns))), bool(has_dates)


def with_times(
    tables: dict[str, pd.DataFrame], cfg: DataArgs
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables that have dates, in their cells or else in their names; and the time's columns."""
    found: dict[tuple[str, ...], tuple[list[str], bool]] = {}  # for each header
    dated = {}
    used: dict[str, list[str]] = {}
    for name, table in tables.items():
        header = tuple(table.columns)
        if header not in found:
            found[header] = time_columns_of(table, cfg)
        columns, has_dates = found[header]
        if has_dates:
            dated[name] = table
            used[name] = columns
        elif date_in(name):
            dated[name] = table.assign(**{FILE_DATE: date_in(name)})
            used[name] = [*columns, FILE_DATE]
    if not dated:
        raise UserError(
            "its files have no dates, in their cells or their names: join them, or name one"
        )
    if len(dated) < len(tables):
        undated = [name for name in tables if name not in dated]
        say(f"note: files without dates are left out: {listed(undated, 5)}")
    first = next(iter(dated))
    for name in dated:
        if set(used[name]) != set(used[first]):
            raise UserError(
                f"{first} has its time in {listed(used[first])},"
                f" and {name} in {listed(used[name])}:"
                " give the files one header, or move one away"
            )
    return dated, used[first]


def is_row_a_step(tables: dict[str, pd.DataFrame]) -> bool:
    """Whether files without any time hold a day's steps, and nothing but readings."""
    longest = max(tables.values(), key=len).drop(columns=FILE_DATE)
    only_readings = all(holds_numbers(longest[name]) and not names_an_id(name) for name in longest)
    return len(longest) in STEPS_A_DAY and only_readings


def with_clock(table: pd.DataFrame, cfg: DataArgs) -> pd.DataFrame:
    if not 0 < cfg.seconds * len(table) <= DAY:
        raise UserError(
            "its files have no times of day:"
            " if each row is a step from midnight on, give their --interval"
        )
    clocks = pd.date_range("2000-01-01", periods=len(table), freq=f"{cfg.seconds}s")
    return table.assign(**{FILE_ROW: clocks.strftime("%H:%M:%S")})


def joined(tables: dict[str, pd.DataFrame], time_columns: list[str]) -> pd.DataFrame:
    """One below the other. Files that cover the same times are different sensors."""
    rows = pd.concat(tables.values(), ignore_index=True)
    lengths = [len(table) for table in tables.values()]
    if len({tuple(table.dtypes.items()) for table in tables.values()}) > 1:
        partial = [name for name in rows if not all(name in table for table in tables.values())]
        if partial:
            say(f"note: columns that only some files have: {listed(partial)}")
        rows = rows.apply(as_text)
    sources = pd.Series([source_of(name) for name in tables]).repeat(lengths).to_numpy()
    stamps = rows[time_columns].assign(**{FILE_NAME: sources}).drop_duplicates()
    if not time_columns or stamps.duplicated(time_columns).mean() < 0.25:
        return rows
    shared = [name for name in rows if all(name in table for table in tables.values())]
    if set(shared) == set(time_columns):  # each has columns of its own: side by side
        turn = rows.groupby([sources, *time_columns]).cumcount()
        beside = rows.mask(rows == "").groupby([turn, *time_columns], sort=False).first()
        return beside.reset_index(time_columns).reset_index(drop=True).fillna("")
    return rows.assign(**{FILE_NAME: sources})


def source_of(name: str) -> str:
    """A file's path without its date and suffixes: what is left may name its sensor."""
    name = re.sub(r"(\.[A-Za-z]\w{1,6})+$", "", name)
    name = re.sub(rf"{YEAR_FIRST}|{YEAR_LAST}|(?<![^\W_])(?:19|20)\d\d[-_][01]\d(?!\d)", "", name)
    return name.strip("-_./ ")
