"""--predict: the steps that follow the latest readings."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from data import Series, Timeline
from extras.portable.periods import find_period
from extras.serve import clock, inputs
from extras.serve.inputs import listed
from extras.serve.intervals import Calibration
from extras.serve.models import Model, Trained, Untrained, open_model
from extras.serve.options import checked_level, note_idle_flags
from extras.serve.output import Forecast
from harness.console import UserError, say
from harness.flags import Settings
from harness.sources import DataConfig

CALIBRATION_READINGS = 100_000  # few, since the user waits
BACKTEST = 5  # an interval is calibrated on the last fifth of the readings


class Request(NamedTuple):
    model: Model
    cfg: DataConfig
    recent: Series  # the sensors to forecast, up to the last step with a reading
    level: float


def predict(model: str | Path, **flags: Any) -> Forecast:
    """Forecast the steps after `data=`: a path, an array or a DataFrame. Flags are keywords."""
    if "to" in flags:
        say("note: `to` has no effect, since predict() returns its forecast and writes no file")
    return answer(understand(str(model), flags))


def understand(source: str, flags: Settings) -> Request:
    if flags.get("data") is None:
        raise UserError("--predict needs --data: the recent readings")
    level = checked_level(flags.get("level"))
    model = open_model(source, flags)
    cfg = inputs.data_config(model, flags)
    note_idle_flags("predict", flags, model, cfg)
    recent = inputs.read(flags["data"], cfg)
    if isinstance(model, Trained):
        recent = inputs.as_trained(recent, model, cfg)
    return Request(model, cfg, without_empty_end(recent, cfg.data), level)


def without_empty_end(series: Series, name: str) -> Series:
    """An export often has rows for times that are yet to come."""
    end = len(series.values)
    while end and np.isnan(series.values[end - 1]).all():
        end -= 1
    if not end:
        raise UserError(f"every reading of {name} is missing: check the file and --missing")
    if end == len(series.values):
        return series
    last = f"step {end:,}" if series.times is None else series.times[end - 1]
    cause = f"the last {len(series.values) - end:,} rows are empty"
    say(f"note: {cause}, so the forecast follows the last reading, at {last}")
    times = None if series.times is None else series.times[:end]
    return replace(series, values=series.values[:end], times=times)


def answer(request: Request) -> Forecast:
    model, cfg, recent, level = request
    steps = len(recent.values)
    timeline = inputs.timeline_for(recent, model)
    if isinstance(model, Untrained):
        period = find_period(recent, steps, cfg.period)
        model.prepare(timeline, steps, period, cfg.horizon)
        note_little_history(steps, period.day or period.week)
    else:
        guided = find_period(recent, steps, cfg.period) if level else None
        model.prepare(timeline, steps, guided, cfg.horizon)
        if steps < model.reach:
            cause = f"the model reads {model.reach} steps and got {steps}"
            say(f"note: {cause}: the rest count as missing")

    now = torch.tensor([steps])
    (found,) = model.forecasts(timeline, now, level, "forecasting")  # (1, K, H, N)
    if level:
        found = calibrate(model, timeline, level).apply(found, now)
    values = mind_silent_sensors(found[0], request, timeline)
    if np.isinf(values).any() or np.isnan(values).all():
        raise UserError(f"the forecast is not finite: check {cfg.data} for absurd readings")

    result = Forecast(values[0], recent.ids, recent.interval)
    if level:
        result.lower = values[1]
        result.upper = values[2]
    if recent.times is not None and recent.interval:
        result.zone = clock.forecast_zone(recent, model.zone)
        moments = clock.moments(recent, range(1, cfg.horizon + 1), result.zone)
        result.times = clock.local_times(moments)
        result.stamps = [moment.isoformat() for moment in moments]
    return result


def note_little_history(steps: int, cycle: int) -> None:
    if steps < cycle:
        cause = f"{steps:,} steps are less than one cycle of {cycle:,}"
        say(f"note: {cause}, so the forecast cannot know what usually comes next")


def calibrate(model: Model, timeline: Timeline, level: float) -> Calibration:
    steps = len(timeline.values)
    first = steps - steps // BACKTEST
    windows = torch.arange(first, max(steps - model.horizon + 1, first))
    calibration = Calibration(model, timeline, windows, level, CALIBRATION_READINGS)
    if calibration.enough:
        say(f"{level:g} % interval, {calibration}")
    else:
        say(f"note: the readings are too few to calibrate the {level:g} % interval on")
    return calibration


def mind_silent_sensors(found: Tensor, request: Request, timeline: Timeline) -> np.ndarray:
    """Name the sensors without recent readings, and forecast none from nothing. (K, H, N)."""
    model, cfg, recent, level = request
    ids = np.array(recent.ids)
    read = recent.values[-model.reach :]
    dead = np.isnan(read).all(axis=0)
    silent = np.isnan(read[-cfg.input_len :]).all(axis=0) & ~dead
    values = found.numpy().copy()
    if dead.any():
        cause = f"no reading in the last {len(read):,} steps"
        say(f"note: no forecast for {listed(ids[dead])}: {cause}")
        values[..., dead] = np.nan
    if silent.any():
        cause = f"no reading in the last {cfg.input_len} steps"
        say(f"note: {cause} from {listed(ids[silent])}: the forecast is less sure there")

    # A trained predictor takes a lost input for the whole network's mean, however small the sensor.
    low = np.fmin.reduce(read)
    high = np.fmax.reduce(read)
    far_off = (values[0] > 2 * high - low) | (values[0] < 2 * low - high)
    absurd = silent & far_off.any(axis=0)
    if isinstance(model, Trained) and absurd.any():
        cause = f"the model's forecast for {listed(ids[absurd])} is far from all its readings"
        say(f"note: {cause}, so that of the model simulated stands in")
        steps = len(recent.values)
        if model.guide is None:
            model.prepare(timeline, steps, find_period(recent, steps, cfg.period), cfg.horizon)
        assert model.guide is not None
        stand_in = model.guide.piece(timeline, torch.tensor([steps]), level)[0].cpu().numpy()
        values[..., absurd] = stand_in[..., absurd]
    return values
