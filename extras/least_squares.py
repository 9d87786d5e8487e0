"""A baseline that reads days too: one linear map for all sensors, fitted by least squares.

It reads a window's inputs, and the same steps and those that followed on earlier days.
A second row may also copy: where the latest readings equal the farthest day's, so will the next.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from data import BENCHMARKS, DAY, DataArgs, Timeline, UserError, fill, load, score, split_windows
from harness.arguments import build, parse_flags
from harness.messages import command, progress, say

_MATCHED = 3  # so many of the latest readings must be the same, for a repeat
_ROWS_AT_ONCE = 4096


@dataclass
class _Baseline:
    lag_days: tuple[int, ...] = ()  # the days it reads; else all of a week, or the paper's history


class _Rows(NamedTuple):
    """One for each sensor of each window."""

    features: Tensor  # (rows, F)
    target: Tensor  # (rows, H)
    repeats: Tensor  # (rows,) whether the latest readings are the farthest day's
    copied: Tensor  # (rows, H) how that day went on


def _rows(timeline: Timeline, cfg: DataArgs, lags: Tensor, mean: float, now: Tensor) -> _Rows:
    recent = timeline.history(now, cfg.input_len).mT.flatten(0, 1)  # (rows, T)
    offsets = torch.arange(-cfg.input_len, cfg.horizon) - lags[:, None]
    earlier = timeline.past(now, offsets[None]).flatten(0, 1)  # (rows, days, T + H)
    same = recent == earlier[:, -1, : cfg.input_len]

    inputs = fill(recent - mean) + mean
    earlier = earlier.where(~earlier.isnan(), inputs[:, -1:, None])  # a gap reads as the last input
    features = torch.cat([inputs, earlier.flatten(1), torch.ones(len(inputs), 1)], 1)
    target = timeline.future(now, cfg.horizon).flatten(0, 1)
    copied = earlier[:, -1, cfg.input_len :]
    return _Rows(features.double(), target.double(), same[:, -_MATCHED:].all(1), copied)


def _fit(rows_at: Callable[[Tensor], _Rows], pieces: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Two maps, each (F, H): the best for all rows, and the best for those that do not repeat."""

    def products(rows: _Rows, chosen: Tensor) -> Tensor:
        x, y = rows.features[chosen], rows.target[chosen]
        return x.T @ torch.cat([x, y], 1)  # the normal equations: (F, F + H)

    def solve(sums: Tensor) -> Tensor:
        gram, moments = sums.tensor_split([len(sums)], 1)
        return torch.linalg.lstsq(gram, moments, driver="gelsd").solution

    of_repeats = of_others = torch.zeros(())
    for rows in map(rows_at, progress(pieces, "fitting")):
        known = ~rows.target.isnan().any(1)
        of_repeats = of_repeats + products(rows, known & rows.repeats)
        of_others = of_others + products(rows, known & ~rows.repeats)
    if not (of_repeats + of_others).any():
        raise UserError("no training window has all of its targets: lower --horizon")
    return solve(of_repeats + of_others), solve(of_others)


def _pair(weights: Tensor, copying: bool, rows: _Rows) -> tuple[Tensor, Tensor]:
    """The forecast and its target, as `score` takes them: each (rows, H, 1)."""
    forecast = rows.features @ weights
    if copying:
        forecast = rows.copied.where(rows.repeats[:, None], forecast)
    return forecast[..., None], rows.target[..., None]


def main(argv: Sequence[str] | None = None) -> None:
    flags = parse_flags(argv, [DataArgs, _Baseline], __doc__)
    cfg = build(DataArgs, flags)
    series = load(cfg)
    say(f"{'demo (simulated)' if cfg.data == 'demo' else cfg.data}: {series}")
    if not series.interval:
        raise UserError("the baseline needs to know how long a day is: give --interval")
    reach = BENCHMARKS[cfg.data].history * series.interval // DAY if cfg.data in BENCHMARKS else 7
    days = sorted(set(build(_Baseline, flags).lag_days or range(1, reach + 1)))
    lags = torch.tensor([round(day * DAY / series.interval) for day in days])

    timeline = Timeline(series, torch.device("cpu"))
    train, val, test = split_windows(series, cfg)
    mean, _ = timeline.scaler(int(train[-1]))
    train = train[train >= lags[-1] + cfg.input_len]
    if not len(train):
        raise UserError(f"no training window has {days[-1]} days behind it: lower --lag-days")
    say(f"fitting on {len(train):,} windows, with --lag-days {' '.join(map(str, days))}")
    rows_at = partial(_rows, timeline, cfg, lags, mean)
    at_once = max(_ROWS_AT_ONCE // len(series.ids), 1)
    for_all, for_others = _fit(rows_at, train.split(at_once))

    steps = sorted({step for step in (3, 6, 12, cfg.horizon) if step <= cfg.horizon})
    columns = ["val MAE", "test MAE", "RMSE", "MAPE %", *(f"step {step}" for step in steps)]
    say(f"\n{'':16}" + "".join(f"{column:>10}" for column in columns))
    forecasters = {"least squares": (for_all, False), "copying repeats": (for_others, True)}
    for name, (weights, copying) in forecasters.items():
        on_val, on_test = (
            score(_pair(weights, copying, rows_at(now)) for now in split.split(at_once))
            for split in (val, test)
        )
        figures = [on_val["mae"], on_test["mae"], on_test["rmse"], on_test["mape"]]
        figures += [on_test["by_horizon"][step - 1]["mae"] for step in steps]
        say(f"{name:16}" + "".join(f"{figure:10.2f}" for figure in figures))


if __name__ == "__main__":
    command(main)
