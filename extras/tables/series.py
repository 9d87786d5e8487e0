"""From a table to a Series: whether it is wide or long, and which of its columns are sensors."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from data import DataConfig, Series, UserError, check_size, say
from extras.tables.files import read_cells
from extras.tables.grid import on_grid
from extras.tables.layout import with_header
from extras.tables.numbers import as_text, is_blank, is_number, is_numeric, to_numbers
from extras.tables.times import CLOCK_NAMES, DATE_NAMES, Times, find_times, is_clock, is_date

NOT_SENSORS = (
    r"(?i)#|no\.?|nr\.?|_?id|idx|index|(object|dyna|row|record|f)[ _]?(id|no\.?|number)|row|step|unnamed: \d+|year|yr"
    r"|quarter|month|week|day|m?date|(date)?time(stamp)?|hour|minute|second|week[ _]?(day|end|no\.?|number)|dow|jahr"
    r"|day[ _]?of[ _]?(week|month|year)|(is[ _]?)?holiday|monat|woche(ntag)?|remarks?|comments?|notes?|bemerkung(en)?"
    r"|lat(itude)?|lo?ng?|longitude"
)
SENSOR_NAMES = r"(?i).*(sensor|station|detector|entity|site|location|counter|loop|node|link|segment|(^|[ _])id$).*"
PART_NAMES = r"(?i).*(direction|richtung|lane|channel|dir$).*"
VALUE_NAMES = r"(?i).*(value|reading|counts?(?![a-z])|flow|volume|speed|total|anzahl|wert).*"


def read_table(path: Path, cfg: DataConfig) -> Series:
    try:
        cells = read_cells(path, cfg)
        table, headed = with_header(cells, cfg)
        table = unstack_times(table)
        flags = spelled_as_in(table, cfg)
        series = to_series(table, headed, flags, cells.attrs["point"])
    except UserError as error:
        raise UserError(error if str(path) in str(error) else f"{path}: {error}") from None
    cfg.date_order, cfg.decimal = flags.date_order, flags.decimal  # a run remembers what its file made clear
    wanted = {name.casefold(): name for name in cfg.keep_columns}
    series.ids = [name if name in cfg.keep_columns else wanted.get(name.casefold(), name) for name in series.ids]
    return series


def spelled_as_in(table: pd.DataFrame, cfg: DataConfig) -> DataConfig:
    """The flags, with the columns that they name spelled as the table does."""
    folded = {name.casefold(): name for name in table} | {name: name for name in table}

    def spelled(name: str, flag: str = "") -> str:
        if flag and name and name not in folded and name.casefold() not in folded:
            raise UserError(f"{flag} {name} is none of the columns: {', '.join(table.columns[:20])}")
        return folded.get(name, folded.get(name.casefold(), name))

    for name in cfg.drop_columns:
        if spelled(name) not in table:
            say(f"note: there is no column {name} to drop")
    return replace(
        cfg,
        time_column=tuple(spelled(name, "--time-column") for name in cfg.time_column),
        sensor_column=spelled(cfg.sensor_column, "--sensor-column"),
        channel=spelled(cfg.channel, "--channel"),
        keep_columns=tuple(map(spelled, cfg.keep_columns)),
        drop_columns=tuple(map(spelled, cfg.drop_columns)),
    )


def unstack_times(table: pd.DataFrame) -> pd.DataFrame:
    """Where times head the columns (a row for each sensor, or for each sensor and day), make the table long."""
    names = pd.Series(table.columns, dtype=str)
    times = list(names[is_date(names) | is_clock(names)])
    if len(times) < max(len(names) / 2, 3):
        return table
    others = [name for name in table if name not in times and not re.fullmatch(VALUE_NAMES, name)]
    return table.melt(others, times, "time of reading", "value")


def to_series(table: pd.DataFrame, headed: bool, cfg: DataConfig, point: bool) -> Series:
    times = find_times(table, cfg)
    table = table.drop(columns=[*cfg.drop_columns, *(times.columns if times else ())], errors="ignore")
    if times is None:
        table = without_remarks(table)
    else:
        timed = ~np.isnat(times.local)
        if skipped := sum((as_text(row) != "").any() for _, row in table[~timed].iterrows()):
            say(f"note: {skipped:,} rows without a time (a total or a remark) are left out")
        table = table[timed].reset_index(drop=True)
        times = Times(times.local[timed], None if times.offsets is None else times.offsets[timed], times.columns)
    if table.empty:
        raise UserError("there are no readings beside the times: check --time-column and --drop-columns")
    if keys := find_sensor_columns(table, times, cfg):
        if times is None:
            raise UserError(f"column {keys[0]} names sensors, so the table needs times too: see --time-column")
        return long_series(table, keys, times, cfg, point)
    names = [cfg.channel] if cfg.channel else [name for name in table if is_sensor(table[name], times, headed, cfg)]
    if left_out := [name for name in table if name not in names]:
        say(f"note: not taken as sensors: {', '.join(left_out[:12])} (--keep-columns overrules this)")
    if not names:
        raise UserError("no column holds readings: check the delimiter, or name some with --keep-columns")
    check_size(len(table), len(names))
    values, ids = to_numbers(table[names], cfg, point), names if headed else [*map(str, range(len(names)))]
    return Series(values, ids) if times is None else on_grid(values, ids, times.local, times.offsets, cfg)


def without_remarks(table: pd.DataFrame) -> pd.DataFrame:
    """Without times each row is a step, so an empty one counts unless it is at the end. Rows of words do not."""
    if any(dtype.kind in "iuf" for dtype in table.dtypes):
        return table
    words = (~table.apply(is_blank)).any(axis=1)
    numbers = table.apply(is_number).any(axis=1)
    if remarks := (words & ~numbers).sum():
        say(f"note: {remarks:,} rows without any number are left out")
    return table[(numbers | ~words) & (words & numbers)[::-1].cummax()].reset_index(drop=True)


def is_sensor(column: pd.Series, times: Times | None, headed: bool, cfg: DataConfig) -> bool:
    name = str(column.name)
    if name in cfg.keep_columns:
        return True
    if re.fullmatch(NOT_SENSORS, name) or not is_numeric(column):
        return False
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(numbers) > 5 and (np.diff(np.sort(numbers)) == 1).all():  # a row number
        return False
    if headed and re.fullmatch(r"column \d+", name):
        if not is_blank(as_text(column)).all():
            raise UserError(f"{name} has readings but no name: a row may have a cell too many. See --drop-columns")
        return False
    if times is None or np.isnan(numbers).any():
        return True
    if numbers.min() > 3e8 and re.fullmatch(f"{DATE_NAMES}|{CLOCK_NAMES[4:]}", name):  # the time again, as a number
        return False
    if not 0 <= numbers.min() <= numbers.max() <= 2200 or (numbers % 1).any():
        return True
    at = pd.DatetimeIndex(times.local)
    parts = [at.month, at.day, at.hour, at.minute, at.day_of_week, at.day_of_week + 1, (at.day_of_week + 1) % 7]
    # A constant sensor may equal the month by chance, but hardly the year.
    return not any((numbers == part).all() for part in [at.year, *(parts if np.ptp(numbers) else ())])


def find_sensor_columns(table: pd.DataFrame, times: Times | None, cfg: DataConfig) -> list[str]:
    """The column, or two, that say whose reading a row is; none in a wide table."""
    free = [name for name in table if name != cfg.channel and name not in cfg.keep_columns]
    named = [name for name in free if re.fullmatch(SENSOR_NAMES, name)]
    exact = [
        name for name in named if re.fullmatch(r"(?i)(sensor|station|detector|entity|site)([ _]?(id|name))?", name)
    ]
    if times is None:
        return [cfg.sensor_column] if cfg.sensor_column else [n for n in exact if table[n].duplicated().any()][:1]
    when = pd.Series(times.local if times.offsets is None else times.local - times.offsets)
    if not cfg.sensor_column and not when.duplicated().any():
        others = [name for name in table if name not in exact and is_numeric(table[name])]
        return exact[:1] if len(others) == 1 or cfg.channel else []  # a long table of one sensor, or a wide one
    rows = table[[name for name in table if not re.fullmatch(NOT_SENSORS, name) or name in named]].assign(_when=when)
    rows = rows.drop_duplicates()  # copies say nothing about the layout

    def repeats(names: tuple[str, ...]) -> float:
        return rows.duplicated(["_when", *names]).mean()

    if not cfg.sensor_column and not exact and repeats(()) < 0.25:
        return []
    words = [name for name in free if name in rows and (not is_numeric(table[name]) or re.fullmatch(PART_NAMES, name))]
    labels = list(dict.fromkeys([*exact, *named, *words]))
    keys = [(cfg.sensor_column,)] if cfg.sensor_column else [(n,) for n in dict.fromkeys([*labels, *free]) if n in rows]
    keys += [(*keys[0], name) for name in labels] if cfg.sensor_column else list(combinations(labels, 2))
    most = rows["_when"].value_counts().max()  # a sensor's id comes back at each time; a reading does not
    for key in keys:
        if repeats(key) < 0.05 and (cfg.sensor_column or len(rows.drop_duplicates(list(key))) <= 2 * most):
            return list(dict.fromkeys(key))
    raise UserError("times repeat with other readings, and no column tells the rows apart: see --sensor-column")


def long_series(table: pd.DataFrame, keys: list[str], times: Times, cfg: DataConfig, point: bool) -> Series:
    names = as_text(table[keys[0]])
    if (names == "").any():
        raise UserError(f"the row at {times.local[(names == '').argmax()]} has no sensor in column {keys[0]}: mend it")
    for key in keys[1:]:
        names = names + "/" + as_text(table[key])
    folded = names.str.casefold()
    if folded.nunique() < names.nunique():  # A1 and a1 are one sensor, unless both report at the same time
        pairs = pd.DataFrame({"time": times.local, "name": names, "folded": folded}).drop_duplicates()
        if not pairs.duplicated(["time", "folded"]).any():
            names = names.groupby(folded).transform(lambda spellings: spellings.mode()[0])
    columns = (
        [cfg.channel] if cfg.channel else [n for n in table if n not in keys and is_sensor(table[n], times, False, cfg)]
    )
    if len(columns) > 1:  # what never changes for a sensor, such as its place, describes it
        columns = [name for name in columns if table[name].groupby(names).nunique().max() > 1] or columns
    if len(columns) > 1:
        columns = [name for name in columns if re.fullmatch(VALUE_NAMES, name)] or columns
    if len(columns) != 1:
        raise UserError(f"choose the column of readings with --channel: {', '.join(columns or table)}")
    say(f"note: a long table, with sensors in {' and '.join(keys)} and readings in {columns[0]} (see --channel)")
    rows = names.value_counts()
    if len(rare := rows.index[rows < rows.median() / 20]):
        say(f"note: these sensors have very few rows, so their ids may be mistyped: {', '.join(map(repr, rare[:9]))}")
    # In natural order, so that the order of the rows does not matter.
    ids = sorted(names.unique(), key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name))
    values, sensors = to_numbers(table[columns], cfg, point), pd.Index(ids).get_indexer(names)
    return on_grid(values, ids, times.local, times.offsets, cfg, sensors)
