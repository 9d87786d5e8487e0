"""From cells to covariates. Header, times and steps are found as for readings; no column is judged."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from data import DAY, DataArgs, Series, UserError
from extras.tables.clocks import is_clock
from extras.tables.columns import counts_rows
from extras.tables.grid import on_grid
from extras.tables.layout import counted_steps
from extras.tables.layout.header import with_header
from extras.tables.layout.service_day import on_calendar_days
from extras.tables.layout.table import Table
from extras.tables.names import NOT_SENSORS, folded, has_word, listed, names_an_id
from extras.tables.notes import silently
from extras.tables.numbers import as_floats, as_text, is_numeric, is_plain
from extras.tables.quantities import quantities
from extras.tables.sensor_ids import sensor_ids
from extras.tables.sensors import find_labels, find_sensor_columns
from extras.tables.series import (
    spelled_as_in,
    with_time_in_rows,
    without_remarks,
    without_totals,
    without_untimed,
)
from extras.tables.stamps import is_date
from extras.tables.times import Times, find_columns, find_times, instants, is_unix_time, mostly
from harness.messages import say

_ISSUE_WORDS = r"issued?|run|init\w*|ref|reference|created|published|updated|made|asof|cutoff"
_DURATION_WORDS = r"sun\w*|daylight|rain|precip\w*|lead"  # sun_hours is no time of day
_MOST_STEPS_A_ROW = 5
_FEWEST_LABELS_A_TIME = 1.25

_Columns = dict[str, dict[str, Series]]  # what each column gives: one series, or one for each word


def among_readings(cells: pd.DataFrame, cfg: DataArgs, names: list[str]) -> _Columns:
    """Columns of the readings' own table. In a long one, each sensor has its own."""
    with silently():  # the same notes come with the readings
        table, _ = with_header(cells, cfg)
        spellings = {folded(name): name for name in table}
        columns = {name: name if name in table else spellings.get(folded(name)) for name in names}
        for name in (name for name in names if columns[name] is None):
            raise UserError(f"--covariates {name} is none of the columns: {listed(table, 20)}")
        cfg = spelled_as_in(table, replace(cfg, drop_columns=(*cfg.drop_columns, *names)))
        cfg.time_zone = cfg.time_zone or cells.attrs.get("zone", "")
        table = with_time_in_rows(without_totals(table, cfg), cfg)
        table, times = _timed(table, find_times(table, cfg))
        readings = table.drop(columns=list(cfg.drop_columns), errors="ignore")
        sensors = None
        if times and cfg.layout != "wide" and (keys := find_sensor_columns(readings, times, cfg)):
            sensors, _ = sensor_ids(readings, keys, times, cfg)
    rows = Table(readings, times, True, cells.attrs["point"])
    cfg = replace(cfg, repeats="mean", markers=("none",), missing="")
    found: _Columns = {name: {} for name in names}
    for name, column in columns.items():
        for part, values in quantities(table[column].rename(name), rows, cfg).items():
            with silently():
                found[name][part] = _on_steps(part, values, rows, sensors, cfg)
    return found


def of_own_table(cells: pd.DataFrame, cfg: DataArgs, ids: list[str]) -> _Columns:
    """Every column of a table. A long one names one of the sensors `ids`, or a covariate, in a row."""
    table, _ = with_header(cells, cfg)
    table = with_time_in_rows(without_totals(table, cfg), cfg)
    zone = cells.attrs.get("zone", "")
    cfg.markers = ("none",)
    table, times = _with_own_times(table, cfg)
    cfg.time_zone = zone or (cfg.time_zone if times is None or times.offsets is None else "")
    if idle := [name for name in table if _is_no_quantity(table[name])]:
        say(f"note: left out, as times or row numbers: {listed(idle)}")
        table = table.drop(columns=idle)
    sensors = None
    if times and (key := _key(table, times, ids, revised=cfg.repeats == "last")):
        sensors = as_text(table.pop(key))
    if table.columns.empty:
        raise UserError("it has no column beside the times: a list of days is for --holidays")

    if sensors is not None and not sensors.isin(ids).any():  # each label has columns of its own
        labels = sorted(sensors.unique())
        rows_of = {label: (sensors == label).to_numpy() for label in labels}
        sensors = None
    else:
        rows_of = {"": np.ones(len(table), bool)}
    found = {}
    for (label, own), name in product(rows_of.items(), table):
        column = table[name][own].reset_index(drop=True)
        column.name = label if label and table.shape[1] == 1 else f"{label}/{name}".lstrip("/")
        rows = Table(table[[]], times and _some(times, own), True, cells.attrs["point"])
        found[column.name] = {
            part: _on_steps(part, values, rows, sensors, cfg)
            for part, values in quantities(column, rows, cfg).items()
        }
    return found


def _some(times: Times, rows: np.ndarray) -> Times:
    offsets = None if times.offsets is None else times.offsets[rows]
    return Times(times.local[rows], offsets, times.columns)


def _with_own_times(table: pd.DataFrame, cfg: DataArgs) -> tuple[pd.DataFrame, Times | None]:
    """By the table's own clock. Of a forecast's rows for one time, the latest issue comes last."""
    dated = [name for name in table if not is_plain(table[name]) and mostly(is_date, table[name])]
    issued = [name for name in dated if dated[1:] and has_word(name, _ISSUE_WORDS)][:1]
    cfg.repeats = "last" if issued else "mean"
    hours = [name for name in table if is_plain(table[name]) and has_word(name, _DURATION_WORDS)]
    cfg = replace(cfg, time_zone="", drop_columns=(*issued, *hours))
    date, _ = find_columns(table, cfg)
    if date and table[date].nunique() > 0.9 * len(table):  # then a sunrise is no time of day
        cfg.time_column = (date,)
    times = find_times(table, cfg)
    if times is None:
        return _timed(table, times)
    in_utc = date and (has_word(date, "utc|gmt") or mostly(is_unix_time, table[date]))
    if in_utc and times.offsets is None:
        times = times._replace(offsets=np.zeros(len(table), "timedelta64[s]"))
    table, times = without_untimed(table, times)
    gaps = np.diff(np.unique(times.local)).astype(np.int64)
    if len(gaps) and gaps.mean() > min(_MOST_STEPS_A_ROW * np.median(gaps), 1.5 * DAY):
        cause = "most times have no row"
        raise UserError(f"{cause}: give one for each step or day, or list days in --holidays")
    for name in (name for name in dated if name not in times.columns):
        other = find_times(table, replace(cfg, time_column=(name,), drop_columns=()))
        assert other is not None
        if name in issued:
            say(f"note: of several rows for one time, the latest by {name} is taken")
            order = np.argsort(instants(other), kind="stable")
        elif (abs(other.local - times.local) > np.timedelta64(DAY, "s")).any():
            cause = f"{date} and {name} both hold times"
            raise UserError(f"{cause}: give a row for each step, and call a time of issue issued")
    if issued:
        table = table.iloc[order].drop(columns=issued).reset_index(drop=True)
        times = _some(times, order)
    return table.drop(columns=times.columns), times


def _timed(table: pd.DataFrame, times: Times | None) -> tuple[pd.DataFrame, Times | None]:
    if times is None:
        has_numbers = any(is_numeric(column) for _, column in table.items())
        return without_remarks(table) if has_numbers else table, None
    return without_untimed(table.drop(columns=times.columns), times)


def _is_no_quantity(column: pd.Series) -> bool:
    name = str(column.name)
    if is_plain(column):
        may_count = re.fullmatch(rf"{NOT_SENSORS}|column \d+", name)
        return bool(may_count and counts_rows(name, as_floats(column)))
    return mostly(lambda text: is_date(text) | is_clock(text), column)


def _key(table: pd.DataFrame, times: Times, ids: list[str], revised: bool) -> str | None:
    """The column that says whose row it is, if one does. In a `revised` table, any word may change."""
    when = pd.Series(instants(times))
    for name in find_labels(table):
        labels = as_text(table[name])
        names_sensors = labels.isin(ids).all() and (names_an_id(name) or not is_numeric(labels))
        pairs = len(pd.concat([when, labels], axis=1).drop_duplicates())
        parts_times = pairs > _FEWEST_LABELS_A_TIME * when.nunique() and (labels != "").all()
        if names_sensors or (parts_times and (names_an_id(name) or not revised)):
            return name
    return None


def _on_steps(
    name: str, values: np.ndarray, rows: Table, sensors: pd.Series | None, cfg: DataArgs
) -> Series:
    if rows.times is None:
        beside = replace(rows, cells=rows.cells.assign(**{name: values}))
        with silently():
            series = counted_steps.recognise(beside, replace(cfg, channel=name))
        return series or Series(values[:, None], [name])
    place, ids = pd.factorize(np.full(len(values), name) if sensors is None else sensors, sort=True)
    local = on_calendar_days(rows.times, place, cfg)
    return on_grid(values[:, None], list(map(str, ids)), local, rows.times.offsets, cfg, place)
