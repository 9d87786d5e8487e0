"""Draw the README's picture from the logs beside this file: python docs/results/curves.py"""

import csv
import json
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

HERE = Path(__file__).parent
RUN = HERE / "PEMS08-full"
ENCODERS = {"temporal": 14.10, "spatial": 19.53}  # the best validation MAE in the authors' logs
FORECAST = 13.92  # likewise
PREDICTORS = {
    "with trained encoders": RUN,
    "with untrained encoders": HERE / "H100/PEMS08/untrained",
    "Graph WaveNet alone": HERE / "H100/PEMS08/gwnet-none",
}


def draw(axes: Axes, log: Path, an_epoch: float, label: str, colour: str) -> None:
    """`an_epoch` is how far one epoch goes along the x axis."""
    rows = list(csv.DictReader(log.read_text().splitlines()))
    done = [int(row["epoch"]) * an_epoch for row in rows]
    axes.plot(done, [float(row["val_mae"]) for row in rows], ".-", label=label, color=colour)


def draw_published(axes: Axes, mae: float, colour: str) -> None:
    axes.axhline(mae, color=colour, linestyle="--", linewidth=1)
    place = axes.get_yaxis_transform()
    axes.text(0.4, mae - 0.05, f"the authors': {mae:.2f}", color=colour, va="top", transform=place)


def main() -> None:
    metrics = json.loads((RUN / "metrics.json").read_text())
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    first, second = figure.subplots(1, 2)
    for (axis, published), colour in zip(ENCODERS.items(), ("C4", "C2"), strict=True):
        steps = metrics["stage1"][axis]["config"]["steps"]
        draw(first, RUN / f"{axis}.csv", steps, axis, colour)
        draw_published(first, published, colour)
    one_pass = metrics["config"]["windows"][0]  # the training split's
    for (label, folder), colour in zip(PREDICTORS.items(), ("C0", "C1", "C7"), strict=True):
        config = json.loads((folder / "metrics.json").read_text())["config"]
        windows = min(config["steps"] * config["batch"], one_pass)  # in an epoch
        draw(second, folder / "log.csv", windows / 1000, label, colour)
    draw_published(second, FORECAST, "C0")
    first.set(title="Stage 1: restoring what is hidden", xlabel="steps")
    first.set_ylabel("validation MAE on PEMS08")
    second.set(title="Stage 2: the next hour", xlabel="thousands of windows trained on")
    for axes in (first, second):
        axes.margins(y=0.1)  # room for the lowest label
        axes.legend(frameon=False)
    figure.savefig(HERE.parent / "curves.png", dpi=100)


if __name__ == "__main__":
    main()
