"""A model that is shown plain readings: all that is known of them is taken out, then put back.

readings → less a high level, or the gains of a running total → over the factors of effects/
→ the model → and back
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data import Timeline
from extras.portable.periods import Period
from extras.serve.course import Course
from extras.serve.dark import DarkTimeline
from extras.serve.effects.closures import as_if_open
from extras.serve.effects.fit import fit_effects, shows_years
from extras.serve.effects.known import Known
from extras.serve.effects.usual import cycle_of
from extras.serve.flags import Serving
from extras.serve.kinds import Kinds
from extras.serve.models import Model, Trained, Untrained, is_trained
from harness.fingerprints import digest
from harness.messages import say

LOOK_BACK = 4096  # steps, for the latest reading of a running total


class _Stage(NamedTuple):
    """For the windows from `start` on, with effects that were fitted on the steps before it."""

    start: int
    factor: np.ndarray | None  # (steps and horizon, N); None for all 1
    offset: np.ndarray  # (N,)
    closed: np.ndarray | None = None  # as `factor`
    cycle: int = 1


class Adjusted:
    """Forecasts as its model does. Where there is nothing to adjust, it passes everything on."""

    def __init__(self, model: Model, timeline: Timeline, steps: int, asked: Serving) -> None:
        """What kind each sensor is of is measured on the first `steps` steps."""
        self.model = model
        self.asked = asked
        self.readings = readings = timeline.series.values
        self.kinds = Kinds(readings[:steps], timeline.series.ids, asked.ceiling, asked.as_is)
        portable = isinstance(model, Untrained)  # a trained predictor knows its sensors' sizes
        self.summed = self.kinds.running & portable
        self.base = self.kinds.base * portable
        self.values = readings - self.base if self.base.any() or self.summed.any() else readings
        if self.summed.any():
            gains = np.diff(readings[:, self.summed], axis=0, prepend=np.float32("nan"))
            self.values[:, self.summed] = np.where(gains < 0, np.nan, gains)
        self.stages = [_Stage(0, None, np.zeros_like(self.base))]
        self.findings: list[str] = []

    def learn(self, known: Known, period: Period, starts: list[int]) -> None:
        """Fit effects anew at each of `starts`, on the steps before it."""
        given = known.holidays is not None or bool(known.covariates)
        by_years = not self.asked.as_is and (given or not is_trained(self.model))
        stages = []
        for start in starts:
            past = self.values[:start]
            yearly = by_years and shows_years(past, known)
            stage = self.stages[0]._replace(start=start)
            if given or yearly:
                effects = fit_effects(past, known, period, yearly)
                self.findings = effects.found
                cycle = cycle_of(period, start)
                if (effects.factor != 1).any():
                    stage = _Stage(start, effects.factor, effects.offset, effects.closed, cycle)
            stages.append(stage)
        self.stages = stages
        if self.findings:
            say("; ".join(self.findings))

    def follow(self, course: Course) -> None:
        """Take the latest course of the plain readings out as well."""
        if course.hidden.any():
            self.values = self.values.copy()
            self.values[-len(course.hidden) :][course.hidden] = np.nan
        if course.factor is not None:
            self.stages = [
                stage._replace(factor=course.factor * (1 if stage.factor is None else stage.factor))
                for stage in self.stages
            ]

    def plain(self, now: int) -> np.ndarray:
        """The readings as the model is shown them for the window `now`."""
        _, factor, offset, closed, cycle = self._stage(now)
        if factor is None:
            return self.values
        with np.errstate(divide="ignore", invalid="ignore"):  # a closure's factor may be 0
            plain = (self.values + offset) / factor[: len(self.values)] - offset
        return plain if closed is None else as_if_open(plain, closed[: len(plain)], cycle)

    def prepare(
        self, timeline: Timeline, steps: int, period: Period, horizon: int, bounds: bool
    ) -> None:
        """For `bounds`, as for means, a trained predictor needs the shipped encoders beside it."""
        self.horizon = horizon
        shown = self.shown(timeline, steps)
        if isinstance(self.model, Trained) and not (bounds or self.asked.mean):
            self.model.prepare(shown, steps, None, horizon)
        else:
            self.model.prepare(shown, steps, period, horizon)
        whole = [not np.nan_to_num(column % 1).any() for column in self.readings[:steps].T]
        self.counts = torch.tensor(whole) & isinstance(self.model, Untrained)

    def fingerprint(self) -> str:
        """Of all that is adjusted; empty if nothing is."""
        kinds = self.kinds
        factors = [stage.factor for stage in self.stages if stage.factor is not None]
        found = kinds.running.any() or self.base.any() or np.isfinite(kinds.ceiling).any()
        if not (factors or found or self.asked.mean):
            return ""
        return digest(*factors, kinds.running, self.base, kinds.ceiling, self.asked.mean)

    def _stage(self, now: int) -> _Stage:
        return next((each for each in self.stages[::-1] if each.start <= now), self.stages[0])

    def shown(self, timeline: Timeline, now: int) -> Timeline:
        """The same timeline with plain readings."""
        values = self.plain(now)
        if values is self.readings:
            return timeline
        shown = copy(timeline)
        shown.values = torch.from_numpy(values).to(timeline.device)
        if isinstance(shown, DarkTimeline):
            shown.whole = copy(shown.whole)
            shown.whole.values = shown.values
        return shown

    def forecasts(
        self, timeline: Timeline, windows: Tensor, level: float, label: str
    ) -> Iterator[Tensor]:
        """Piece by piece, for windows in rising order: (B, K, H, N)."""
        starts = torch.tensor([stage.start for stage in self.stages[1:]], dtype=torch.long)
        for group in filter(len, windows.tensor_split(torch.searchsorted(windows, starts))):
            shown = self.shown(timeline, int(group[0]))
            done = 0
            for found in self.model.forecasts(shown, group, level, label):
                now = group[done : done + len(found)]
                done += len(now)
                yield self.restored(found, timeline, shown, now)

    def restored(self, found: Tensor, timeline: Timeline, shown: Timeline, now: Tensor) -> Tensor:
        """From the model's forecast of the plain readings to one of the readings."""
        found = found.clone()
        averaged = torch.from_numpy(self.summed | self.asked.mean)
        if averaged.any():
            found[:, 0] = torch.where(
                averaged, self.model.means(shown, now, found[:, 0]), found[:, 0]
            )
        _, factor, offsets, *_ = self._stage(int(now[0]))
        if factor is not None:
            offset = torch.from_numpy(offsets)
            ahead = torch.from_numpy(factor)[now[:, None] + torch.arange(self.horizon)]  # (B, H, N)
            found = (found + offset) * ahead[:, None] - offset
        found += torch.from_numpy(self.base)
        if self.kinds.running.any():
            latest = _latest(timeline, now)
            found = torch.where(torch.from_numpy(self.summed), latest + found.cumsum(2), found)
        if not self.asked.mean:
            found[:, 0] = torch.where(self.counts, found[:, 0].round(), found[:, 0])
        return self.possible(found, timeline, now)

    def possible(self, found: Tensor, timeline: Timeline, now: Tensor) -> Tensor:
        """Nothing is above a ceiling, no total falls, and an interval holds its forecast."""
        found = found.minimum(torch.from_numpy(self.kinds.ceiling))
        if self.kinds.running.any():
            rising = found.fmax(_latest(timeline, now)).cummax(2).values
            found = torch.where(torch.from_numpy(self.kinds.running), rising, found)
        if found.shape[1] == 1:
            return found
        forecast, lower, upper = found.unbind(1)
        return torch.stack([forecast, lower.minimum(forecast), upper.maximum(forecast)], 1)


def _latest(timeline: Timeline, now: Tensor) -> Tensor:
    """Each sensor's last reading before `now`: (B, 1, 1, N)."""
    latest = torch.full((len(now), len(timeline.sensors)), torch.nan, device=timeline.device)
    for offsets in torch.arange(-1, -LOOK_BACK, -1, device=timeline.device).split(32):
        readings = timeline.past(timeline.send(now), offsets[None])  # (B, N, 32), newest first
        newest = readings.gather(2, readings.isfinite().byte().argmax(2, keepdim=True))[..., 0]
        latest = latest.where(latest.isfinite(), newest)
        if latest.isfinite().all():
            break
    return latest.cpu().nan_to_num()[:, None, None]
