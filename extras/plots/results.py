"""The figures of a run's logs and scores. They need no model."""

import csv
import json
from pathlib import Path

import numpy as np

from extras.plots.drawing import BELOW, BESIDE, UNIT, Figures, canvas, subject, ticks, when
from harness import Settings
from harness.messages import say
from harness.run import Run

METRICS = {"mae": "MAE", "rmse": "RMSE", "mape": "MAPE %"}
FEWEST_STEPS = 96  # that a figure of forecasts shows; else two days


def read_metrics(folder: Path) -> Settings:
    return json.loads((folder / "metrics.json").read_text())


def learning_curves(root: Path) -> Figures:
    encoders = sorted(path.with_suffix(".csv") for path in root.glob("*.pt"))
    stages = {
        "stage 1": {path.stem: path for path in encoders if path.exists()},
        "stage 2": {path.parent.name: path for path in sorted(root.glob("*/log.csv"))},
    }
    stages = {stage: logs for stage, logs in stages.items() if logs}
    if not stages:
        return
    title = "Learning curves: validation MAE, and training loss (dotted)"
    figure, panels = canvas(title, 1, len(stages), (12, 4))
    for axes, (stage, logs) in zip(panels, stages.items(), strict=True):
        for name, path in logs.items():
            rows = list(csv.DictReader(path.read_text().splitlines()))
            epochs = [float(row["epoch"]) for row in rows]
            scores = [float(row.get("val_mae") or row["val_loss"]) for row in rows]
            (line,) = axes.plot(epochs, scores, ".-", label=name)
            losses = [float(row["train_loss"]) for row in rows]
            axes.plot(epochs, losses, ":", color=line.get_color())
        axes.set(title=stage, xlabel="epoch", ylabel="MAE, original units")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend(**BESIDE)
    yield "learning-curves", figure


def errors_by_horizon(folders: list[Path], run: Run) -> Figures:
    figure, panels = canvas("Test error by horizon", 1, len(METRICS), (12, 3.8))
    minutes = run.series.interval / 60
    for axes, (metric, label) in zip(panels, METRICS.items(), strict=True):
        for folder in folders:
            errors = [step[metric] for step in read_metrics(folder)["test"]["by_horizon"]]
            ahead = np.arange(1, len(errors) + 1) * (minutes or 1)
            axes.plot(ahead, errors, ".-", label=folder.name)
        axes.set(xlabel="minutes ahead" if minutes else "steps ahead", ylabel=label)
    panels[-1].legend(**BESIDE)
    yield "error-by-horizon", figure


def _same_windows(config: Settings, run: Run) -> bool:
    if "windows" in config:
        return config["windows"] == run.conditions["windows"]
    flags = "split", "input_len", "horizon"  # what --score stores in their place
    return all(config[name] == getattr(run.source, name) for name in flags)


def forecasts(folders: list[Path], run: Run) -> Figures:
    """For each predictor, its runs with the fewest and the most encoders, at the last step ahead."""
    by_model: dict[str, dict[Path, int]] = {}  # a predictor's runs, and how many encoders each has
    for folder in folders:
        config = read_metrics(folder)["config"]
        if not _same_windows(config, run):
            say(f"note: the forecasts of {folder} are not drawn, since it has other test windows")
            continue
        model = config.get("model", folder.name).split(":")[-1]
        by_model.setdefault(model, {})[folder] = len(set(config.get("encoders", ())) - {"none"})

    sensor, _ = subject(run)
    horizon = run.source.horizon
    steps = (run.test + horizon - 1)[: max(2 * run.timeline.slots, FEWEST_STEPS)]
    for model, counts in by_model.items():
        runs = sorted(counts, key=counts.__getitem__)
        figure, (axes,) = canvas(f"Sensor {run.series.ids[sensor]}, forecast {horizon} steps ahead")
        axes.plot(run.timeline.values[steps, sensor], color="0.6", lw=0.8, label="readings")
        for folder in dict.fromkeys([runs[0], runs[-1]]):
            with np.load(folder / "test.npz") as test:
                axes.plot(test["prediction"][: len(steps), -1, sensor], lw=1.1, label=folder.name)
        ticks(axes.xaxis, when(run, steps), 8)
        axes.set(ylabel=UNIT)
        figure.legend(**BELOW)
        yield f"forecast-{model}", figure
