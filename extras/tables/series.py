"""From a table to a Series: find its header and its times, then ask each layout in turn."""

import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from data import DataArgs, Series, UserError
from extras.tables.files import read_cells
from extras.tables.folder import read_folder
from extras.tables.layout import (
    counted_steps,
    events,
    long,
    sensor_rows,
    steps_across,
    times_across,
    wide,
)
from extras.tables.layout.header import with_header
from extras.tables.layout.table import Table
from extras.tables.names import (
    TOTAL,
    folded,
    listed,
)
from extras.tables.numbers import is_blank, is_number, is_typed
from extras.tables.times import Times, find_times
from extras.tables.zones import as_tzinfo
from harness.messages import say

FOOTER = 6  # rows
ACROSS = (times_across, steps_across)  # these find the time in the header, and make the table long
LAYOUTS = (events, counted_steps, long)  # these read a table; what none of them reads is wide
SETTLED = (
    "date_order",
    "decimal",
    "clock_unit",
    "markers",
)  # a run remembers what its file made clear


def read_table(path: Path, cfg: DataArgs) -> Series:
    """A file, or a folder of files."""
    try:
        cells = read_folder(path, cfg) if path.is_dir() else read_cells(path, cfg)
        return from_cells(cells, cfg)
    except UserError as error:
        raise UserError(error if str(path) in str(error) else f"{path}: {error}") from None


def from_cells(cells: pd.DataFrame, cfg: DataArgs) -> Series:
    """`cells` is what read_cells returns."""
    table, headed = with_header(cells, sensor_rows.header_flags(cells, cfg))
    flags = spelled_as_in(table, cfg)
    flags.time_zone = cfg.time_zone or cells.attrs.get("zone", "")
    if flags.time_zone:
        as_tzinfo(flags.time_zone)  # a mistyped zone is refused, even if no time needs it
    table = with_time_in_rows(without_totals(table, flags), flags)
    series = to_series(table, cells.attrs.get("headed", headed), flags, cells.attrs["point"])
    for name in SETTLED:
        setattr(cfg, name, getattr(flags, name))
    series.ids = spelled_as_kept(series.ids, cfg)
    return series


def spelled_as_in(table: pd.DataFrame, cfg: DataArgs) -> DataArgs:
    """The flags, with the columns that they name spelled as the table does."""
    spellings = {folded(name): name for name in table}
    unstacked = (times_across.TIME, times_across.VALUE)

    def spelled(name: str) -> str:
        return name if name in table else spellings.get(folded(name), name)

    def required(name: str, flag: str) -> str:
        if name and spelled(name) not in table and name not in unstacked:
            raise UserError(f"{flag} {name} is none of the columns: {listed(table, 20)}")
        return spelled(name)

    for name in cfg.drop_columns:
        if spelled(name) not in table:
            say(f"note: there is no column {name} to drop")
    is_one = spelled(cfg.sensor_column) in table
    keys = [cfg.sensor_column] if is_one else cfg.sensor_column.split(",")
    return replace(
        cfg,
        time_column=tuple(required(name, "--time-column") for name in cfg.time_column),
        sensor_column=",".join(required(name, "--sensor-column") for name in keys),
        channel=required(str(cfg.channel), "--channel"),
        keep_columns=tuple(map(spelled, cfg.keep_columns)),
        drop_columns=tuple(map(spelled, cfg.drop_columns)),
    )


def spelled_as_kept(ids: list[str], cfg: DataArgs) -> list[str]:
    """Ids as --keep-columns spells them, which is how a trained model's ids come here."""
    kept = set(cfg.keep_columns)
    absent = {folded(name): name for name in kept - set(ids)}
    return [name if name in kept else absent.pop(folded(name), name) for name in ids]


def without_totals(table: pd.DataFrame, cfg: DataArgs) -> pd.DataFrame:
    """Leave out a row near the end that calls itself a total, as no row before it does."""
    totals = []
    for row, cells in table.tail(FOOTER).iterrows():
        for name, cell in cells.items():
            says_total = isinstance(cell, str) and re.fullmatch(TOTAL, cell)
            if says_total and cell not in cfg.keep_columns and (table[name] == cell).sum() == 1:
                totals.append(row)
    if not totals or len(set(totals)) == len(table):
        return table
    say(f"note: {len(set(totals))} rows of totals at the end are left out")
    return table.drop(index=totals).reset_index(drop=True)


def with_time_in_rows(table: pd.DataFrame, cfg: DataArgs) -> pd.DataFrame:
    """The table made long, if the time runs across its columns. The flags in cfg follow it."""
    for layout in ACROSS:
        made_long = layout.recognise(table, cfg)
        if made_long is None:
            continue
        if cfg.channel not in ("", times_across.VALUE):
            raise UserError(
                f"--channel {cfg.channel}: the readings are in all the columns of times."
                " Leave it out, or add --layout long"
            )
        if not set(cfg.time_column) <= set(made_long):
            raise UserError("--time-column names one of the columns of readings: name the date's")
        if cfg.time_column and times_across.TIME not in cfg.time_column:
            cfg.time_column += (times_across.TIME,)
        cfg.channel = times_across.VALUE
        if cfg.layout == "sensor-rows":  # it is long by now
            cfg.layout = "auto"
        return made_long
    if cfg.layout == "day-rows":
        raise UserError(
            "--layout day-rows needs columns named like 0:00, 1:00 or V00, V01: there are none"
        )
    return table


def to_series(table: pd.DataFrame, headed: bool, cfg: DataArgs, point: bool) -> Series:
    if cfg.layout == "sensor-rows":
        _note_no_dates(cfg)
        table = table.drop(columns=list(cfg.drop_columns), errors="ignore")
        return sensor_rows.recognise(Table(table, None, headed, point), cfg)
    times = find_times(table, cfg)
    time_columns = times.columns if times else []
    before_time = list(takewhile(lambda name: name not in time_columns, table)) if times else []
    table = table.drop(columns=[*cfg.drop_columns, *time_columns], errors="ignore")
    if times is None:
        table = without_remarks(table)
        _note_no_dates(cfg)
    else:
        table, times = without_untimed(table, times)
    if not len(table) or (table.empty and cfg.repeats != "count"):
        raise UserError(
            "there are no readings beside the times: check --time-column and --drop-columns,"
            " or count the rows with --repeats count"
        )
    found = Table(table, times, headed, point, before_time)
    for layout in LAYOUTS:
        series = layout.recognise(found, cfg)
        if series is not None:
            return series
    return wide.recognise(found, cfg)


def _note_no_dates(cfg: DataArgs) -> None:
    for name in ("day_start", "snap", "ignore_dates"):
        if getattr(cfg, name):
            say(f"note: --{name.replace('_', '-')} has no effect, since the table has no dates")


def without_untimed(table: pd.DataFrame, times: Times) -> tuple[pd.DataFrame, Times]:
    timed = ~np.isnat(times.local)
    untimed = table[~timed]
    skipped = (untimed.notna() & (untimed != "")).any(axis=1).sum()
    if skipped:
        say(f"note: {skipped:,} rows without a time (a total or a remark) are left out")
    offsets = None if times.offsets is None else times.offsets[timed]
    return table[timed].reset_index(drop=True), Times(times.local[timed], offsets, times.columns)


def without_remarks(table: pd.DataFrame) -> pd.DataFrame:
    """Without times each row is a step, so an empty one counts, unless it is at the end."""
    if table.empty or any(is_typed(column) for _, column in table.items()):
        return table
    codes, texts = pd.factorize(table.to_numpy().ravel())
    text = pd.Series(texts, dtype=str)
    codes = codes.reshape(table.shape)
    filled = (~is_blank(text)).to_numpy()[codes].any(axis=1)
    has_number = is_number(text).to_numpy()[codes].any(axis=1)
    before_the_end = np.maximum.accumulate(has_number[::-1])[::-1]
    # A row in which every sensor says "undefined" is a step. A remark does not fill its row.
    is_outage = (codes == codes[:, :1]).all(axis=1)
    keep = (has_number | ~filled | is_outage) & before_the_end
    if not keep.all():
        say(f"note: {(~keep).sum():,} rows without any number are left out")
    return table[keep].reset_index(drop=True)
