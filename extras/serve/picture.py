"""The recent past, the forecast and its interval, for a few sensors of all sizes."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data import Series
from extras.serve.bounded import Bounded
from extras.serve.target import SIGNATURE, deliver
from harness.messages import say

PANELS = 6
HORIZONS_BACK = 6  # so much of the past is drawn
LONG_PAST = 192  # steps; beyond them, two horizons are enough
LONGEST_TITLE = 60


def draw(recent: Series, result: Bounded, level: float, title: str, path: Path) -> None:
    """`recent` has the same sensors as `result`."""
    figure = figure_of(recent, result, level, title, [])
    signed = {"Software": SIGNATURE}
    deliver(path, lambda file: figure.savefig(file, format="png", dpi=110, metadata=signed))
    say(f"drew {len(figure.axes)} of {len(result.ids):,} sensors in {path}")


def figure_of(recent: Series, result: Bounded, level: float, title: str, shown: list[int]) -> Any:
    from matplotlib.figure import Figure

    from extras.plots.lettering import legible, legible_ids

    class Shown(Figure):
        def _repr_png_(self) -> bytes:  # a notebook shows it, even if pyplot is not in use
            content = io.BytesIO()
            self.savefig(content, format="png")
            return content.getvalue()

    if not shown:
        shown = choose(result.values) or [0]
        if len(shown) < len(result.ids):
            some = f"{len(shown)} of {len(result.ids):,} sensors, from the largest to the smallest"
            title = f"{title}\n{some}".strip()
    columns = min(len(shown), 2)
    rows = math.ceil(len(shown) / columns)
    result = replace(result, ids=legible_ids(result.ids))
    title = legible(title)
    figure = Shown(figsize=(11, 0.8 + 2.3 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for place, sensor in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        panel(axes, recent, result, sensor, level)
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
    return figure


def choose(values: np.ndarray) -> list[int]:
    """Sensors that have a forecast, evenly spread over their sizes."""
    size = np.fmax.reduce(abs(values))
    order = [int(sensor) for sensor in np.argsort(-size) if not np.isnan(size[sensor])]
    places = np.linspace(0, len(order) - 1, min(PANELS, len(order))).round().astype(int)
    return [order[place] for place in places]


def panel(axes: Any, recent: Series, result: Bounded, sensor: int, level: float) -> None:
    from matplotlib import dates, ticker

    horizon = len(result.values)
    back = min(HORIZONS_BACK * max(horizon, 8), max(2 * horizon, LONG_PAST))
    past = recent.values[-back:, sensor]
    steps: Any = np.arange(1 - len(past), horizon + 1)
    if recent.times is None or result.times is None:
        axes.set_xlabel("steps after the last reading", fontsize=8)
    else:
        steps = np.concatenate([recent.times[-len(past) :], result.times])
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    before = steps[: len(past)]
    after = steps[len(past) :]
    axes.plot(before, past, ".-", color="0.25", linewidth=1, markersize=2.5, label="readings")
    axes.plot(after, result.values[:, sensor], ".-", color="C0", markersize=4, label="forecast")
    if result.actual is not None:
        actual = result.actual[:, sensor]
        axes.plot(
            after, actual, ".-", color="C1", linewidth=1, markersize=2.5, label="what followed"
        )
    intervals = result.intervals
    if not intervals and result.lower is not None and result.upper is not None:
        intervals = {level: (result.lower, result.upper)}
    for rank, (percent, (lower, upper)) in enumerate(sorted(intervals.items()), 1):
        style = dict(color="C0", alpha=0.22 / rank, linewidth=0, label=f"{percent:g} % interval")
        axes.fill_between(after, lower[:, sensor], upper[:, sensor], **style)
    axes.set_title(result.ids[sensor][:LONGEST_TITLE], fontsize=10, loc="left", parse_math=False)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
