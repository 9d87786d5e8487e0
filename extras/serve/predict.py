"""--predict: the steps that follow the latest readings."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from data import DataArgs, Series, Timeline, UserError
from extras.portable.periods import find_period
from extras.serve import clock, faults, inputs, totals
from extras.serve.adjusted import Adjusted
from extras.serve.course import find_course
from extras.serve.effects.closures import closed_now
from extras.serve.effects.known import Known, known_ahead, read_with_covariates
from extras.serve.flags import Serving
from extras.serve.inputs import listed
from extras.serve.intervals import Calibration
from extras.serve.models import Model, Trained, Untrained, is_trained, open_model
from extras.serve.options import asked_for, checked_levels, note_idle_flags
from extras.serve.output import Forecast
from extras.serve.report import decimals_for, transcript
from harness import Settings
from harness.messages import say

CALIBRATION_READINGS = 100_000  # few, since the user waits
BACKTEST = 5  # an interval is calibrated on the last fifth of the readings
SMALL_COUNT = 3  # below this mean, a count's median is often far from it
SHORTFALL = 0.85  # medians get a note if they add up to less than this share of the means


class Request(NamedTuple):
    model: Model
    cfg: DataArgs
    recent: Series  # the sensors to forecast, up to the last step with a reading
    level: float
    more_levels: tuple[float, ...] = ()
    asked: Serving = Serving()
    known: Known | None = None
    followed: np.ndarray | None = None  # with --at, the readings after `recent`


def predict(source: str | Path, /, quiet: bool = False, **flags: Any) -> Forecast:
    """Forecast the steps after `data=`: a path, an array or a DataFrame. Flags are keywords."""
    with transcript(quiet) as said:
        if "to" in flags:
            say("note: `to` has no effect, since predict() returns its forecast and writes no file")
        result = answer(understand(str(source), flags))
    result.notes = said.getvalue().splitlines()
    return result


def understand(source: str, flags: Settings) -> Request:
    if flags.get("data") is None:
        raise UserError("--predict needs --data: the recent readings")
    level, *more_levels = checked_levels(flags.get("level")) or [0.0]
    asked = asked_for(flags)
    model = open_model(source, flags)
    cfg = inputs.data_config(model, flags)
    note_idle_flags("predict", flags, model, cfg)
    whole, covariates = read_with_covariates(flags, cfg)
    if isinstance(model, Trained):
        whole = inputs.as_trained(whole, model, cfg)
    inputs.settle_steps(cfg, flags, whole, model)
    recent = whole
    followed = None
    if flags.get("at"):
        recent = clock.before(whole, flags["at"])
        followed = whole.values[len(recent.values) :]
        if is_trained(model):
            say(f"note: {source} may have been trained on what followed, which would flatter it")
    if followed is None or np.isnan(recent.values).all():
        recent = without_empty_end(recent, cfg.data)
    zone = "" if recent.times is None else clock.forecast_zone(recent, model.zone)
    known = known_ahead(recent, cfg.horizon, flags.get("holidays"), covariates, zone, flags)
    return Request(model, cfg, recent, level, tuple(more_levels), asked, known, followed)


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
    _, cfg, recent = request[:3]
    result = _dated(request)
    days = totals.whole_days(result, recent) if request.asked.totals else None
    forecaster, timeline = _prepare(request)
    if days is not None and forecaster.kinds.running.any():
        raise UserError("--totals would add up running totals: leave it out")

    now = torch.tensor([len(recent.values)])
    for level in request.level, *request.more_levels:
        (found,) = forecaster.forecasts(timeline, now, level, "forecasting")  # (1, K, H, N)
        if level and days is None:
            found = calibrate(forecaster, timeline, level).apply(found, now)
            found = forecaster.possible(found, timeline, now)
        with transcript(quiet=level != request.level):  # the notes are the same for each level
            seen = request._replace(recent=timeline.series, level=level)
            values = mind_silent_sensors(found[0], seen, timeline)
        if np.isinf(values).any() or np.isnan(values).all():
            raise UserError(f"the forecast is not finite: check {cfg.data} for absurd readings")
        result.values = values[0]
        if level:
            result.intervals[level] = values[1], values[2]

    _note_small_counts(result, forecaster, timeline)
    _mind_unseen_days(result, request)
    if days is not None:
        result = totals.by_day(result, days)
        for level, bounds in result.intervals.items():
            block = totals.steps_a_day(recent)
            found = torch.from_numpy(np.stack([result.values, *bounds]))[None]
            found = calibrate(forecaster, timeline, level, block).apply(found, now)
            result.intervals[level] = found[0, 1].numpy(), found[0, 2].numpy()
    _nest_intervals(result)
    _say_error(result)
    return result


def _dated(request: Request) -> Forecast:
    """The forecast's times, and what followed at them. Its values are yet to come."""
    model, cfg, recent = request[:3]
    values = np.full((cfg.horizon, len(recent.ids)), np.nan, np.float32)
    result = Forecast(values, recent.ids, recent.interval, recent=recent)
    if recent.times is not None and recent.interval:
        result.zone = clock.forecast_zone(recent, model.zone)
        moments = clock.moments(recent, range(1, cfg.horizon + 1), result.zone)
        result.times = clock.local_times(moments)
        result.stamps = [moment.isoformat() for moment in moments]
    if request.followed is not None:
        result.actual = values.copy()
        result.actual[: len(request.followed)] = request.followed[: cfg.horizon]
    return result


def _prepare(request: Request) -> tuple[Adjusted, Timeline]:
    model, cfg, recent, level, _, asked, known, _ = request
    known = known or known_ahead(recent, cfg.horizon, None, {})
    steps = len(recent.values)
    guided = isinstance(model, Untrained) or level or asked.mean
    with transcript(quiet=not guided):
        period = find_period(recent, steps, cfg.period)
    if not asked.as_is:
        recent = faults.without_faults(recent, period, closed_now(recent.values, known, period))
    timeline = inputs.timeline_for(recent, model)
    forecaster = Adjusted(model, timeline, steps, asked)
    forecaster.learn(known, period, [steps - steps // BACKTEST, steps] if level else [steps])
    _say_holidays(known, steps)
    if not asked.as_is:
        plain = replace(recent, values=forecaster.plain(steps))
        forecaster.follow(find_course(plain, period, cfg.horizon, known.is_holiday()[:steps]))
    forecaster.prepare(timeline, steps, period, cfg.horizon, bool(level))
    if isinstance(model, Untrained):
        note_little_history(steps, period.day or period.week)
    elif steps < model.reach:
        cause = f"the model reads {model.reach} steps and got {steps}"
        say(f"note: {cause}: the rest count as missing")
    return forecaster, timeline


def _say_holidays(known: Known, steps: int) -> None:
    if known.holidays and known.times is not None:
        days = np.unique(known.times[steps:].astype("datetime64[D]")).tolist()
        ahead = [f"{known.holidays[day]} ({day})" for day in days if day in known.holidays]
        if ahead:
            say(f"holidays ahead: {listed(ahead)}")
        if ahead and not known.is_holiday()[:steps].any():
            say("note: they are forecast as ordinary days, unless --data goes back to a holiday")


def _note_small_counts(result: Forecast, forecaster: Adjusted, timeline: Timeline) -> None:
    steps = len(timeline.values)
    medians = np.nan_to_num(result.values)
    small = forecaster.counts.numpy() & (abs(medians).mean(0) < SMALL_COUNT)
    if forecaster.asked.mean or small.mean() < 0.5 or (medians < 0).any():
        return
    plain = torch.from_numpy(medians)[None]
    means = forecaster.model.means(forecaster.shown(timeline, steps), torch.tensor([steps]), plain)
    if medians.sum() < SHORTFALL * float(means.sum()) - SMALL_COUNT:
        cause = f"medians of small counts do not add up: these sum to {medians.sum():,.0f}"
        say(f"note: {cause}, where about {means.sum():,.0f} are to be expected. --mean gives means")


def _mind_unseen_days(result: Forecast, request: Request) -> None:
    if result.times is None or request.asked.as_is:
        return
    empty = faults.never_recorded(request.recent, result.times)
    for array in result.values, *(bound for pair in result.intervals.values() for bound in pair):
        array[empty] = np.nan
    if isinstance(request.model, Untrained):
        faults.note_unseen_days(request.recent, result.times[~empty.all(1)])


def _nest_intervals(result: Forecast) -> None:
    """Each level is calibrated alone. A higher one's interval must still hold a lower one's."""
    lower = upper = result.values
    for level in sorted(result.intervals):
        lower = np.minimum(lower, result.intervals[level][0])
        upper = np.maximum(upper, result.intervals[level][1])
        result.intervals[level] = lower, upper
    result.lower, result.upper = next(iter(result.intervals.values()), (None, None))


def _say_error(result: Forecast) -> None:
    if result.actual is None:
        return
    errors = abs(result.values - result.actual)
    errors = errors[np.isfinite(errors)]
    if len(errors):
        mae = float(errors.mean())
        say(
            f"MAE beside the {len(errors):,} readings that followed: {mae:.{decimals_for(mae or 1)}f}"
        )


def note_little_history(steps: int, cycle: int) -> None:
    if steps < cycle:
        cause = f"{steps:,} steps are less than one cycle of {cycle:,}"
        say(f"note: {cause}, so the forecast cannot know what usually comes next")


def calibrate(
    model: Model | Adjusted, timeline: Timeline, level: float, block: int = 1
) -> Calibration:
    steps = len(timeline.values)
    first = steps - steps // BACKTEST
    windows = torch.arange(first, max(steps - model.horizon + 1, first))
    calibration = Calibration(model, timeline, windows, level, CALIBRATION_READINGS, block)
    if calibration.enough:
        say(f"{level:g} % interval, {calibration}")
    else:
        say(f"note: the readings are too few to calibrate the {level:g} % interval on")
    return calibration


def mind_silent_sensors(found: Tensor, request: Request, timeline: Timeline) -> np.ndarray:
    """Name the sensors without recent readings, and forecast none from nothing. (K, H, N)."""
    model, cfg, recent, level = request[:4]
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
