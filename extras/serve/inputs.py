"""Readings for a finished model: from a file, an array or a DataFrame, and as it was trained."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, replace
from datetime import timedelta
from typing import Any

import numpy as np

from data import BENCHMARKS, DAY, SECONDS, DataArgs, Series, Timeline, UserError, load
from extras.serve.clock import by_trained_clock
from extras.serve.models import Model, Trained
from harness import Settings, from_extras
from harness.arguments import build, names, spelled
from harness.messages import say

NAMED = 9  # sensors in a message
MOST_STEPS = 20_160  # in a horizon: two weeks of minutes
MOST_FORECASTS = 20_000_000  # steps times sensors
STEP_FLAGS = ("horizon", "input_len")
ARRAY = "the array"
FRAME = "the DataFrame"


def listed(ids: Iterable[str]) -> str:
    ids = list(ids)
    more = f" and {len(ids) - NAMED:,} more" if len(ids) > NAMED else ""
    return ", ".join(ids[:NAMED]) + more


def time_of(series: Series, step: int) -> str:
    """As --at takes it."""
    if series.times is None:
        return f"step {step + 1:,}"
    return str(series.times[step]).removesuffix("T00:00:00" if series.interval == DAY else ":00")


def data_name(data: Any) -> str:
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    return FRAME if hasattr(data, "iloc") else ARRAY


def data_config(model: Model, flags: Settings) -> DataArgs:
    """The data flags. Those that are left out are as in the model's training."""
    name = data_name(flags["data"])
    later = {"data"} | _durations(flags).keys()
    given = {flag: as_typed(flag, flags[flag]) for flag in flags.keys() & names(DataArgs) - later}
    given["data"] = name
    _check_horizon(given.get("horizon", 0), given.get("horizon"), model)
    if not isinstance(model, Trained):
        return build(DataArgs, given)

    task = model.task
    trained = asdict(model.data)
    if name == ARRAY:
        trained["channel"] = trained["channel"] if np.ndim(flags["data"]) == 3 else ""
    trained["start_time"] = ""  # recent readings start later, even in a file of the same name
    trained["missing"] = str(model.data.marker)
    trained["interval"] = f"{task.interval}s" if task.interval else ""
    trained["keep_columns"] = tuple(model.ids)
    fixed = dict(graph="none", input_len=task.input_len)  # the checkpoint holds its graph
    return build(DataArgs, trained | given | fixed)


def _check_horizon(steps: int, asked: Any, model: Model) -> None:
    if steps > MOST_STEPS:
        cause = f"--horizon {asked} is over the limit of {MOST_STEPS:,} steps"
        raise UserError(f"{cause}: ask for fewer, or for longer steps (--snap --interval 1d)")
    if isinstance(model, Trained) and steps > model.task.horizon:
        cause = f"--horizon {asked}: {model.source} was trained for {model.task.horizon} steps"
        raise UserError(f"{cause}. Ask for no more, train anew, or use the model simulated")


def _durations(flags: Settings) -> dict[str, float]:
    """The seconds of each flag that gives a duration in place of a number of steps."""
    found = {}
    for flag in flags.keys() & set(STEP_FLAGS):
        value = flags[flag]
        if isinstance(value, timedelta):
            found[flag] = value.total_seconds()
        elif match := re.fullmatch(r"(\d+\.?\d*) ?(s|min|h|d|w)", str(value).lower()):
            found[flag] = float(match[1]) * (SECONDS | {"w": 7 * DAY})[match[2]]
    return found


def settle_steps(cfg: DataArgs, flags: Settings, series: Series, model: Model) -> None:
    """Now that the interval is known, turn durations into steps."""
    for flag, seconds in _durations(flags).items():
        asked = f"{spelled(flag)} {flags[flag]}"
        if not series.interval:
            raise UserError(f"{asked} needs the time between readings: give --interval")
        steps = round(seconds / series.interval)
        if steps < 1 or not math.isclose(steps * series.interval, seconds):
            raise UserError(f"{asked} is no whole number of steps of {series.interval}s: give one")
        if flag == "horizon":
            _check_horizon(steps, flags[flag], model)
        if flag == "horizon" or not isinstance(model, Trained):
            setattr(cfg, flag, steps)
    if cfg.horizon * len(series.ids) > MOST_FORECASTS:
        size = f"{cfg.horizon:,} steps x {len(series.ids):,} sensors"
        raise UserError(f"{size} are over the limit of {MOST_FORECASTS:,}: shorten --horizon")


def as_typed(flag: str, value: Any) -> Any:
    """A keyword of `predict` as the command line gives it: missing=0 is "0"."""
    default = getattr(DataArgs, flag)
    if isinstance(default, tuple):
        return tuple(value) if isinstance(value, list | tuple) else (value,)
    if isinstance(default, str):
        return str(value)
    if flag in STEP_FLAGS:
        if not str(value).isdecimal() or int(value) < 1:
            cause = f"{spelled(flag)} {value} is no number of steps"
            raise UserError(f"{cause}: give a whole number from 1 on, or a duration such as 7d")
        return int(value)
    return value


def read(data: Any, cfg: DataArgs) -> Series:
    if isinstance(data, str | os.PathLike):
        series = load(cfg)
    else:
        if cfg.data != FRAME:
            data = as_array(data)
        elif data.ndim == 1:  # a pandas Series is one sensor
            data = data.to_frame()
        series = from_extras("sources.readers").read_in_memory(data, cfg)
    say(f"{'demo (simulated)' if cfg.data == 'demo' else cfg.data}: {series}")
    return series


def as_array(data: Any) -> np.ndarray:
    """(steps,) is one sensor. What a masked array hides is missing."""
    shape = "give a path, a DataFrame, or numbers as (steps, sensors[, channels])"
    if hasattr(data, "columns"):  # as an array it would lose its ids and times
        raise UserError("data is a table, but not of pandas: convert it with .to_pandas()")
    try:
        array = np.ma.asarray(data, dtype=np.float32).filled(np.nan)
    except (TypeError, ValueError, RuntimeError):
        raise UserError(f"data holds no plain numbers: {shape}") from None
    if not 1 <= array.ndim <= 3:
        raise UserError(f"data has the shape {array.shape}: {shape}")
    return array[:, None] if array.ndim == 1 else array


def as_trained(series: Series, model: Trained, cfg: DataArgs) -> Series:
    """The model's sensors, in its order. One that the readings lack has only missing ones."""
    task = model.task
    has_calendar = series.times is not None or series.clock is not None
    if task.weekdays and not has_calendar:
        cause = f"the model reads the calendar, and {cfg.data} has no times"
        raise UserError(f"{cause}: give --start-time")
    if task.slots and not has_calendar:
        say("note: without times, the first row is taken to be at training's first time of day")
    if task.interval and series.interval != task.interval:
        cause = f"the model was trained on a step every {task.interval}s, not {series.interval}s"
        raise UserError(f"{cause}: resample the readings, or use the model simulated")

    ids = series.ids
    if ids == [str(n) for n in range(len(ids))] and cfg.data not in BENCHMARKS:  # bare columns
        if len(ids) == len(model.ids):
            ids = model.ids
        elif len(ids) < len(model.ids) or not set(model.ids) <= set(ids):
            cause = f"{cfg.data} has {len(ids)} unnamed columns, for {len(model.ids)} sensors"
            raise UserError(f"{cause}: give a column for each, in training's order, even if empty")
    column = {name: n for n, name in enumerate(ids)}
    retired = [name for name in model.ids if name not in column]
    if len(retired) == len(model.ids):
        cause = f"{cfg.data} lacks every sensor of the model ({listed(model.ids)})"
        raise UserError(f"{cause}: name them as in training, or use the model simulated")
    if retired:
        say(f"note: {cfg.data} lacks sensor {listed(retired)}, taken to have no readings")
    known = set(model.ids)
    new = [name for name in ids if name not in known]
    if new:
        remedy = "the model simulated forecasts any sensor"
        say(f"note: left out, since the model was not trained on them: {listed(new)} ({remedy})")

    values = series.values
    if ids != model.ids:
        values = values.take([column.get(name, 0) for name in model.ids], axis=1)
        values[:, [name not in column for name in model.ids]] = np.nan
    return replace(series, values=values, ids=model.ids, graph=None, file_order=None)


def timeline_for(series: Series, model: Model) -> Timeline:
    """A trained model gets the calendar that it knows, and no more of it."""
    if not isinstance(model, Trained):
        return Timeline(series, model.machine.device)
    if model.task.weekdays:
        series = by_trained_clock(series, model.zone)
    timeline = Timeline(replace(series, interval=model.task.interval), model.machine.device)
    if not model.task.weekdays:
        timeline.clock[:, 1] = 0
    return timeline
