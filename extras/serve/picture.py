"""The recent past, the forecast and its interval, for a few sensors of all sizes."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from data import Series
from extras.serve.output import Forecast
from extras.serve.target import SIGNATURE, deliver
from harness.console import say

PANELS = 6
HORIZONS_BACK = 6  # so much of the past is drawn
LONGEST_TITLE = 60


def draw(recent: Series, result: Forecast, level: float, title: str, path: Path) -> None:
    """`recent` has the same sensors as `result`."""
    from matplotlib.figure import Figure

    shown = choose(result.values)
    columns = min(len(shown), 2)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(11, 0.8 + 2.3 * rows), layout="constrained")
    if len(shown) < len(result.ids):
        title += f"\n{len(shown)} of {len(result.ids):,} sensors, from the largest to the smallest"
    figure.suptitle(title, parse_math=False)
    for place, sensor in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        panel(axes, recent, result, sensor, level)
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the font may lack an id's letters
        signed = {"Software": SIGNATURE}
        deliver(path, lambda file: figure.savefig(file, format="png", dpi=110, metadata=signed))
    say(f"drew {len(shown)} sensors in {path}")


def choose(values: np.ndarray) -> list[int]:
    """Sensors that have a forecast, evenly spread over their sizes."""
    size = abs(values).mean(axis=0)
    order = [int(sensor) for sensor in np.argsort(-size) if not np.isnan(size[sensor])]
    places = np.linspace(0, len(order) - 1, min(PANELS, len(order))).round().astype(int)
    return [order[place] for place in places]


def panel(axes: Any, recent: Series, result: Forecast, sensor: int, level: float) -> None:
    from matplotlib import dates, ticker

    horizon = len(result.values)
    past = recent.values[-HORIZONS_BACK * max(horizon, 8) :, sensor]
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
    if result.lower is not None and result.upper is not None:
        bounds = result.lower[:, sensor], result.upper[:, sensor]
        label = f"{level:g} % interval"
        axes.fill_between(after, *bounds, color="C0", alpha=0.2, linewidth=0, label=label)
    axes.set_title(result.ids[sensor][:LONGEST_TITLE], fontsize=10, loc="left", parse_math=False)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
