"""LightGBM (Ke et al. 2017) on lags: one model for all sensors and horizon steps.

It forecasts the change from the last reading, under the L1 loss, and stops early on validation.
Two smaller models under the quantile loss give the interval.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data import Timeline
from extras.portable.periods import Period
from extras.rivals.sample import Entry, Pairs, keep, timed
from extras.serve.baselines import Baselines
from harness.fingerprints import digest

SETTINGS = dict(learning_rate=0.08, num_leaves=127, min_data_in_leaf=50, feature_fraction=0.8)
QUIET_AND_REPEATABLE = dict(verbose=-1, deterministic=True, force_col_wise=True)
TRAINING_ROWS = 600_000
VALIDATION_ROWS = 50_000
ROUNDS = 400
PATIENCE = 30
INTERVAL_ROWS = 200_000
INTERVAL_ROUNDS = 100
ROWS_AT_ONCE = 20_000
DESCRIPTION = (
    f"the L1 loss on up to {TRAINING_ROWS:,} rows of lags and calendar,"
    f" up to {ROUNDS} trees of {SETTINGS['num_leaves']} leaves, stopped on validation"
)


class Trees:
    def __init__(
        self, timeline: Timeline, baselines: Baselines, period: Period, input_len: int
    ) -> None:
        self.timeline = timeline
        self.baselines = baselines
        self.period = period
        self.inputs = torch.arange(-input_len, 0)
        self.daily_lags = [days * period.day for days in (1, 2) if period.day]
        self.weekly_lags = [weeks * period.week for weeks in (1, 2, 3, 4) if period.week]
        self.models: list[Any] = []

    def level(self, pairs: Pairs) -> Tensor:
        return self.baselines.last_value(self.timeline, pairs.now, pairs.sensor[:, None])[:, 0, 0]

    def features(self, pairs: Pairs, ahead: Tensor) -> np.ndarray:
        """A row for each pair and its horizon step. Readings enter less the last one."""
        level = self.level(pairs)

        def read(offsets: Tensor) -> Tensor:
            return pairs.past(self.timeline, offsets) - level[:, None]

        recent = read(self.inputs)  # (rows, T)
        columns = [level, *recent.T, recent.nanmean(1), ahead, pairs.sensor]
        weekly = []
        for lag in self.daily_lags + self.weekly_lags:
            around = read(ahead[:, None] - lag + torch.arange(-1, 2))  # the step and its neighbours
            gaps = recent - read(self.inputs - lag)  # how today differs so far
            columns += [around[:, 1], around.nanmean(1)]
            columns += [gaps[:, -3:].nanmean(1), gaps.abs().nanmean(1)]
            if lag in self.weekly_lags:
                weekly.append(around.nanmean(1))
        if weekly:
            columns.append(torch.stack(weekly).nanquantile(0.5, dim=0))
        step = pairs.now + ahead
        if self.period.day:
            columns.append(step % self.period.day)
        if self.period.week:
            columns.append(step % self.period.week // max(self.period.day, 1))
        return torch.stack([column.float() for column in columns], 1).numpy()

    def rows(
        self, windows: Tensor, count: int, generator: torch.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Features and targets, drawn at random."""
        features = []
        targets = []
        for _ in range(count // ROWS_AT_ONCE + 1):
            now = windows[torch.randint(len(windows), (ROWS_AT_ONCE,), generator=generator)]
            sensor = torch.randint(len(self.timeline.sensors), now.shape, generator=generator)
            pairs = Pairs(now, sensor)
            ahead = torch.randint(self.baselines.horizon, now.shape, generator=generator)
            change = (self.timeline.values[now + ahead, pairs.sensor] - self.level(pairs)).numpy()
            known = ~np.isnan(change)
            features.append(self.features(pairs, ahead)[known])
            targets.append(change[known])
        return np.concatenate(features)[:count], np.concatenate(targets)[:count]

    def train(
        self, training: Tensor, validation: Tensor, quantiles: list[float], seed: int
    ) -> None:
        import lightgbm

        generator = torch.Generator().manual_seed(seed)
        rows_a_window = len(self.timeline.sensors) * self.baselines.horizon
        count = min(TRAINING_ROWS, len(training) * rows_a_window)
        features, targets = self.rows(training, count, generator)
        held_out = self.rows(validation, VALIDATION_ROWS, generator)
        settings = SETTINGS | QUIET_AND_REPEATABLE
        settings |= dict(seed=seed, num_threads=torch.get_num_threads())

        def fit(rows: int, rounds: int, **loss: Any) -> Any:
            return lightgbm.train(
                settings | loss,
                lightgbm.Dataset(features[:rows], targets[:rows]),
                rounds,
                valid_sets=[lightgbm.Dataset(*held_out)],
                callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
            )

        self.models = [fit(TRAINING_ROWS, ROUNDS, objective="l1")]
        for quantile in quantiles[1:]:
            bound = fit(INTERVAL_ROWS, INTERVAL_ROUNDS, objective="quantile", alpha=quantile)
            self.models.append(bound)

    def forecast(self, pairs: Pairs) -> np.ndarray:
        changes = []
        for ahead in range(self.baselines.horizon):
            features = self.features(pairs, torch.full_like(pairs.now, ahead))
            changes.append(np.stack([model.predict(features) for model in self.models], 1))
        level = self.level(pairs).numpy()[:, None, None]
        return level + np.stack(changes, 1).astype(np.float32)  # (pairs, H, 3)


def enter(
    trees: Trees,
    windows: list[Tensor],
    pairs: Pairs,
    quantiles: list[float],
    seed: int,
    folder: Path,
) -> Entry:
    """`windows` are those of training and of validation."""

    def compute() -> Entry:
        begun = time.perf_counter()
        trees.train(windows[0], windows[1], quantiles, seed)
        return timed(lambda: trees.forecast(pairs), training_seconds=time.perf_counter() - begun)

    readings = trees.timeline.values.nan_to_num(torch.inf)  # NaN has many bit patterns
    arrays = [tensor.numpy() for tensor in (readings, *windows, *pairs)]
    task = tuple(trees.period), len(trees.inputs), trees.baselines.horizon, quantiles, seed
    effort: tuple = SETTINGS, TRAINING_ROWS, VALIDATION_ROWS, ROUNDS, PATIENCE
    effort += INTERVAL_ROWS, INTERVAL_ROUNDS
    return keep(folder / f"lightgbm-{digest(*arrays, task, effort)}.npz", compute)
