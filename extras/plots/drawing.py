"""What all figures share. matplotlib is optional, so it is imported late."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from harness.run import Run

Figures = Iterator[tuple[str, Any]]  # each with its file's name
UNIT = "reading, original units"
BESIDE = dict(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))  # legends that hide no curve
BELOW = dict(fontsize=8, loc="outside lower center", ncols=3)
CANDIDATES = 288  # the first test windows, among which `subject` chooses


def canvas(
    title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (9, 3.4)
) -> tuple[Any, Any]:
    from matplotlib import color_sequences
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    colours = color_sequences["tab20"]  # a study has more runs than the usual ten colours
    for axes in panels:
        axes.set_prop_cycle(color=colours[::2] + colours[1::2])
    return figure, panels


def ticks(axis: Any, labels: Sequence[str], most: int = 12) -> None:
    places = range(0, len(labels), math.ceil(len(labels) / most))
    slanted = dict(rotation=45, ha="right", rotation_mode="anchor")
    style = slanted if axis.axis_name == "x" else {}
    axis.set_ticks(places, [labels[place] for place in places], fontsize=8, **style)


def heatmap(
    axes: Any, values: Any, labels: Sequence[str], x: str, y: str, scale: str, **style: Any
) -> None:
    image = axes.imshow(np.asarray(values), interpolation="nearest", **style)
    axes.figure.colorbar(image, label=scale, shrink=0.8)
    ticks(axes.xaxis, labels)
    ticks(axes.yaxis, labels)
    axes.set(xlabel=x, ylabel=y)


def when(run: Run, steps: Any) -> list[str]:
    """A label for each step: its time, if the series has times."""
    steps = np.asarray(steps)
    times = run.series.times
    if times is None:
        return [f"step {step}" for step in steps]
    before_the_start = times[0] + run.series.interval * steps
    moments = np.where(steps < 0, before_the_start, times[np.clip(steps, 0, len(times) - 1)])
    return [moment.strftime("%a %d %b %H:%M") for moment in moments.astype(object)]


def subject(run: Run) -> tuple[int, Tensor]:
    """What the figures show: a fairly lively sensor, and the busiest of the first test windows."""
    values = run.timeline.values[run.test[:CANDIDATES]].nan_to_num()
    by_spread = values.std(0, correction=0).argsort()
    sensor = int(by_spread[len(by_spread) * 3 // 4])
    return sensor, run.test[values.sum(1).argmax()][None]
