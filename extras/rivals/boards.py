"""Score the portable encoders on the Madrid tasks (M_DENSE) of GIFT-Eval and fev-bench.

A task's windows are the last ones of the series, a horizon apart, and each sees its whole past.
"""

import csv
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from data import DataArgs, Series, Timeline, UserError, load
from extras.portable.periods import Period
from extras.serve.adjusted import Adjusted
from extras.serve.effects.known import known_ahead
from extras.serve.flags import Serving
from extras.serve.models import SHIPPED, Untrained, open_model
from extras.serve.report import say_table, transcript
from harness.arguments import build, parse_flags
from harness.messages import command, say

SHAPE = (17_520, 30)  # two years of hours
START = "2018-01-01"
LEVELS = (80, 60, 40, 20)  # their bounds and the median are the boards' nine quantiles
PROBABILITIES = np.arange(1, 10) / 10
RIVAL = "chronos-2"


class Task(NamedTuple):
    board: str
    name: str
    hours: int  # in a step. A day's reading is the mean of its hours
    horizon: int
    windows: int
    season: int  # of the naive forecast whose error is the scale


TASKS = (
    Task("GIFT-Eval", "m_dense/H/short", 1, 48, 20, 24),
    Task("GIFT-Eval", "m_dense/H/medium", 1, 480, 4, 24),
    Task("GIFT-Eval", "m_dense/H/long", 1, 720, 3, 24),
    Task("GIFT-Eval", "m_dense/D/short", 24, 30, 3, 1),
    Task("fev-bench", "M_DENSE_1H", 1, 168, 10, 24),
    Task("fev-bench", "M_DENSE_1D", 24, 28, 10, 7),
)


@dataclass
class Boards:
    data: str = ""  # Madrid's hourly counts of 2018 and 2019: 17,520 steps of 30 sensors
    published: str = ""  # a CSV file of the boards' scores, with the columns task, model and loss
    ours: str = SHIPPED  # or a portable encoder's file
    as_is: bool = False  # look for no yearly effects


def _quantiles(series: Series, ends: list[int], horizon: int, boards: Boards) -> np.ndarray:
    """(windows, 9, H, N), by the way of --score, but not calibrated."""
    model = open_model(boards.ours, dict(device="cpu"))
    if not isinstance(model, Untrained):
        raise UserError(f"{boards.ours} has one horizon: name simulated, or a portable encoder")
    period = Period(24, 168) if series.interval == 3600 else Period(0, 7)
    timeline = Timeline(series, model.machine.device)
    forecaster = Adjusted(model, timeline, ends[0], Serving(as_is=boards.as_is))
    forecaster.learn(known_ahead(series, 0, None, {}), period, ends)
    forecaster.prepare(timeline, ends[0], period, horizon, bounds=True)
    now = torch.tensor(ends)
    found = [torch.cat([*forecaster.forecasts(timeline, now, level, "")]) for level in LEVELS]
    medians = found[0][:, :1]
    return torch.cat([medians, *(each[:, 1:] for each in found)], 1).sort(1).values.numpy()


def task_scores(task: Task, values: np.ndarray, ends: list[int], found: np.ndarray) -> list[float]:
    """MASE, and the board's loss: GIFT-Eval weighs by the readings, fev-bench by the scale."""
    target = np.stack([values[end : end + task.horizon] for end in ends])  # (windows, H, N)
    naive = abs(values[task.season :] - values[: -task.season])
    scale = np.stack([naive[: end - task.season].mean(0) for end in ends])[:, None]
    under = target[:, None] - found  # (windows, 9, H, N)
    share = PROBABILITIES[:, None, None]
    pinball = 2 * np.where(under > 0, share * under, (share - 1) * under).mean(1)
    mase = (abs(under[:, len(PROBABILITIES) // 2]) / scale).mean()
    loss = (
        pinball.sum() / abs(target).sum() if task.board == "GIFT-Eval" else (pinball / scale).mean()
    )
    return [float(mase), float(loss)]


def _published(path: str) -> dict[str, dict[str, float]]:
    """Each task's losses, by model."""
    losses: dict[str, dict[str, float]] = {task.name: {} for task in TASKS}
    try:
        for row in csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()):
            losses.get(row["task"], {})[row["model"]] = float(row["loss"])
    except (KeyError, ValueError, TypeError):
        cause = f"{path} is no table of scores"
        raise UserError(f"{cause}: give it the columns task, model and loss") from None
    for task, models in losses.items():
        if RIVAL not in map(str.lower, models):
            raise UserError(f"{path} has no score of Chronos-2 on {task}: add it")
    return losses


def run(argv: Sequence[str] | None = None) -> None:
    boards = build(Boards, parse_flags(argv, [Boards], __doc__))
    if not boards.data:
        raise UserError(
            "--data is needed: Madrid's counts, of which docs/portable.md has the source"
        )
    published = _published(boards.published) if boards.published else {}
    hourly = load(DataArgs(data=boards.data))
    if hourly.values.shape != SHAPE or np.isnan(hourly.values).any():
        raise UserError(f"{boards.data} is not M_DENSE: give its {SHAPE} readings, none missing")

    table = [["task", "MASE", "loss", *(["over Chronos-2's", "place"] if published else [])]]
    ratios = []
    for task in TASKS:
        values = hourly.values.astype(float).reshape(-1, task.hours, SHAPE[1]).mean(1)
        interval = 3600 * task.hours
        times = np.datetime64(START, "s") + interval * np.arange(len(values))
        series = Series(values.astype(np.float32), hourly.ids, interval, times)
        ends = [len(values) - n * task.horizon for n in range(task.windows, 0, -1)]
        with transcript(quiet=True):
            found = _quantiles(series, ends, task.horizon, boards)
        mase, loss = task_scores(task, values, ends, found)
        table.append([f"{task.board} {task.name}", f"{mase:.3f}", f"{loss:.4f}"])
        if published:
            others = published[task.name]
            ratios.append(loss / next(x for name, x in others.items() if name.lower() == RIVAL))
            place = 1 + sum(other < loss for other in others.values())
            table[-1] += [f"{ratios[-1]:.3f}", f"{place} of {len(others) + 1}"]
    say_table(table)
    if ratios:
        say(f"over Chronos-2's, geometric mean: {statistics.geometric_mean(ratios):.3f}")


main = partial(command, run)

if __name__ == "__main__":
    main()
