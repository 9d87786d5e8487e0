"""What --predict and --score can be given: a trained run's best.pt, or portable encoders alone.

Both forecast piece by piece, as (B, K, H, N). K is 1, or with a level 3: the forecast, its lower
bound and its upper bound.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from data import DataArgs, Timeline, UserError
from extras.portable import forecaster as portable
from extras.portable.periods import Period
from extras.portable.rows import BEFORE, cycles
from forecast import assemble, forecast_pairs
from harness import Settings
from harness.arguments import build
from harness.checkpoints import load_checkpoint
from harness.devices import Machine
from harness.messages import say

SHIPPED = "simulated"
ROW_FOOTPRINT = 192  # numbers for one sensor in one window, as Machine.infer counts them
STEPS_AT_ONCE = 1024
WEEKS_IN_SIGHT = 2
MEAN_QUANTILES = 40  # a mean is that of so many, evenly spaced


def quantiles_for(level: float) -> list[float]:
    return [0.5, (100 - level) / 200, (100 + level) / 200]


class Untrained:
    """Portable encoders, which forecast any sensors and any horizon."""

    def __init__(self, source: str, machine: Machine) -> None:
        self.source = source
        self.machine = machine
        self.net = portable.load(source)
        self.saved = {} if source == SHIPPED else load_checkpoint(Path(source), "encoder")
        self.zone = ""  # it reads no calendar

    def prepare(self, timeline: Timeline, steps: int, period: Period, horizon: int) -> None:
        """Measure the network on its first `steps` steps. No weight changes."""
        self.net.fit(timeline, steps, period)
        if horizon > portable.LONGEST_HORIZON:
            say(f"note: the encoders learned to forecast only {portable.LONGEST_HORIZON} steps")
        self.horizon = horizon
        self.reach = self.net.reach

    def piece(self, timeline: Timeline, now: Tensor, level: float) -> Tensor:
        wanted = [*quantiles_for(level), level / 100] if level else [0.5]
        found = self._quantiles(timeline, now, wanted)
        return as_interval(found) if level else found

    def _quantiles(self, timeline: Timeline, now: Tensor, wanted: list[float]) -> Tensor:
        """(B, Q, H, N). Where too few earlier weeks are in sight, the last good one is repeated."""
        cycle = int(cycles(self.net.profile.period)[1])
        sight = ((self.reach - BEFORE) // cycle - WEEKS_IN_SIGHT) * cycle
        steps = self.horizon if is_trained(self) else min(self.horizon, sight)
        found = self.net.quantiles(timeline, timeline.send(now), steps, wanted)
        ahead = torch.arange(self.horizon, device=found.device)
        ahead = ahead.where(ahead < steps, steps - cycle + (ahead - steps) % cycle)
        return found.float()[:, ahead].permute(0, 3, 1, 2)

    def means(self, timeline: Timeline, now: Tensor, medians: Tensor) -> Tensor:
        """The means of forecasts with these medians: each (B, H, N)."""
        evenly = [(n + 0.5) / MEAN_QUANTILES for n in range(MEAN_QUANTILES)]
        found = self._quantiles(timeline, now, [0.5, *evenly]).cpu()
        means = medians + found[:, 1:].mean(1) - found[:, 0]
        return means.maximum(self.net.profile.floor.cpu())

    def forecasts(
        self, timeline: Timeline, windows: Tensor, level: float, label: str
    ) -> Iterator[Tensor]:
        compute = partial(self.piece, timeline, level=level)
        pieces = self.machine.infer(compute, windows, ROW_FOOTPRINT * len(timeline.sensors), label)
        return map(Tensor.cpu, pieces)


class Trained:
    """A best.pt, with any predictor and any encoders. It is bound to its sensors and horizon."""

    def __init__(self, source: str, saved: Settings, machine: Machine) -> None:
        self.source = source
        self.saved = saved
        self.machine = machine
        self.own_file = ":" in saved["config"]["model"]
        self.system = assemble(saved, machine)
        self.task = self.system.model.task
        self.ids: list[str] = saved["ids"]
        self.zone: str = saved["zone"]
        self.data = build(DataArgs, saved["data"])
        histories = [encoder.reach for encoder in self.system.encoders.values()]
        self.reach = max(self.task.input_len, self.system.model.predictor.reach, *histories)
        self.guide: Untrained | None = None

    def prepare(self, timeline: Timeline, steps: int, period: Period | None, horizon: int) -> None:
        """With a period, the shipped encoders stand by: they know how unsure each forecast is."""
        self.horizon = horizon
        self.first_negative = first_negative(timeline)
        if period is not None:
            self.guide = Untrained(SHIPPED, self.machine)
            self.guide.prepare(timeline, steps, period, horizon)

    def forecasts(
        self, timeline: Timeline, windows: Tensor, level: float, label: str
    ) -> Iterator[Tensor]:
        done = 0
        for forecast, _ in forecast_pairs(self.system, timeline, windows, label):
            now = windows[done : done + len(forecast)]
            done += len(now)
            forecast = forecast[:, None, : self.horizon].float().cpu()  # (B, 1, H, N)
            forecast = forecast.maximum(floor(self.first_negative, now))
            if level and self.guide is not None:
                forecast = with_bounds(forecast, self.guide.piece(timeline, now, level).cpu())
            yield forecast

    def means(self, timeline: Timeline, now: Tensor, medians: Tensor) -> Tensor:
        assert self.guide is not None
        return self.guide.means(timeline, now, medians)


Model = Untrained | Trained


def is_trained(model: Model) -> bool:
    """Whether it has seen real readings. Such a model forecasts as it did when it was scored."""
    return isinstance(model, Trained) or bool(model.saved.get("config", {}).get("fingerprint"))


def open_model(source: str, flags: Settings) -> Model:
    machine = Machine(flags)
    if source == SHIPPED:
        return Untrained(source, machine)
    path = Path(source)
    if not path.is_file():
        raise UserError(f"no such model file: {source}. Give a run's best.pt, or {SHIPPED}")
    try:
        if portable.is_portable(path):
            return Untrained(source, machine)
        return Trained(source, load_checkpoint(path, "forecaster", flags), machine)
    except (KeyError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "state_dict" not in str(error):
            raise
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).splitlines()[1]
        cause = f"{source} is incomplete, or was trained with other code ({detail.strip()[:200]})"
        raise UserError(f"{cause}: restore it, or train anew") from None


def as_interval(quantiles: Tensor) -> Tensor:
    """(B, 4, H, N) → (B, 3, H, N). Nothing falls below the floor, so there all misses go above."""
    forecast, lower, upper, one_sided = quantiles.unbind(1)
    upper = torch.where(lower == 0, one_sided, upper)
    # A narrow interval may miss a forecast that was rounded to a whole count.
    return torch.stack([forecast, lower.minimum(forecast), upper.maximum(forecast)], 1)


def with_bounds(forecast: Tensor, guide: Tensor) -> Tensor:
    """The guide's interval, laid around another forecast, and wider where the two disagree."""
    median, lower, upper = guide.split(1, dim=1)
    shift = forecast - median
    return torch.cat([forecast, lower + shift.clamp(max=0), upper + shift.clamp(min=0)], 1)


def first_negative(timeline: Timeline) -> Tensor:
    """For each sensor, the first step with a reading below 0, or else the series' length: (N,)."""
    steps = len(timeline.values)
    first = torch.full_like(timeline.sensors, steps)
    for start in reversed(range(0, steps, STEPS_AT_ONCE)):
        negative = timeline.values[start : start + STEPS_AT_ONCE] < 0
        if negative.any():
            first = torch.where(negative.any(0), start + negative.byte().argmax(0), first)
    return first.cpu()


def floor(first_negative: Tensor, now: Tensor) -> Tensor:
    """0 for a sensor that has had no reading below 0 before `now`: (B, 1, 1, N)."""
    return torch.where(first_negative < now[:, None], -torch.inf, 0.0)[:, None, None]
