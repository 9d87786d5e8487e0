"""Our own entries: the shipped encoders, a best.pt, or the test.npz that a run left."""

import csv
import json
import math
import time
from pathlib import Path

import numpy as np
import torch

from data import UserError
from extras.rivals.sample import Entry, Pairs, keep
from extras.serve.models import SHIPPED
from extras.serve.score import Trial, settings_of
from harness import Settings
from harness.fingerprints import digest


def label(source: str) -> str:
    """runs/mine/gwnet/best.pt is mine/gwnet."""
    path = Path(source)
    if path.name in ("best.pt", "test.npz"):
        return "/".join(path.absolute().parts[-3:-1])
    return source


def from_model(source: str, flags: Settings, pairs: Pairs, ids: list[str], folder: Path) -> Entry:
    """Our models forecast all sensors of a window at once, and all count towards their speed."""
    trial = Trial(source, flags)
    if trial.series.ids != ids or not torch.isin(pairs.now, trial.test).all():
        cause = f"{source} has other sensors, or other test windows"
        raise UserError(f"{cause}: give the data flags of its training")

    def compute() -> Entry:
        calibration = trial.calibrate()
        windows, place = pairs.now.unique(return_inverse=True)
        forecasts = torch.empty(len(place), trial.cfg.horizon, 3)
        done = 0
        begun = time.perf_counter()
        for found in trial.forecaster.forecasts(
            trial.timeline, windows, trial.level, label(source)
        ):
            found = calibration.apply(found, windows[done : done + len(found)])  # (B, 3, H, N)
            found = trial.forecaster.possible(
                found, trial.timeline, windows[done : done + len(found)]
            )
            here = (done <= place) & (place < done + len(found))
            forecasts[here] = found[place[here] - done, :, :, pairs.sensor[here]].mT
            done += len(found)
        speed = len(windows) * len(ids) / (time.perf_counter() - begun)
        seconds = 0.0 if source == SHIPPED else training_seconds(Path(source).parent)
        return Entry(forecasts.numpy(), seconds, speed)

    key = digest(settings_of(trial, flags), pairs.now.numpy(), pairs.sensor.numpy())
    return keep(folder / f"ours-{key}.npz", compute)


def from_results(
    path: Path, pairs: Pairs, first_window: int, target: np.ndarray, level: float
) -> Entry:
    """A test.npz, if its targets are those of this sample."""
    at = pairs.now.numpy() - first_window, slice(None), pairs.sensor.numpy()
    scored_level = read_metrics(path.parent).get("interval", {}).get("level")
    try:
        with np.load(path) as stored:
            same = np.array_equal(stored["target"][at], target, equal_nan=True)
            parts = ["prediction", "lower", "upper"] if scored_level == level else ["prediction"]
            forecasts = np.stack([stored[part][at] for part in parts], axis=2)
            dark = "dark" in stored
    except (KeyError, IndexError, ValueError):
        same = False
    if not same:
        raise UserError(f"{path} is no test.npz of these windows: give its run's data flags")
    if dark:
        raise UserError(f"{path} was scored with --dark, unlike the rivals: score it without")
    return Entry(forecasts, training_seconds(path.parent), math.nan)


def read_metrics(folder: Path) -> Settings:
    file = folder / "metrics.json"
    return json.loads(file.read_text()) if file.exists() else {}


def training_seconds(folder: Path) -> float:
    """Of both stages, from what a run has logged; NaN if a log is not there."""
    metrics = read_metrics(folder)
    encoders = metrics.get("config", {}).get("encoders")
    if encoders is None:
        return math.nan
    seconds = metrics["seconds"]
    for name in set(encoders) - {"none"}:
        log = folder.parent / f"{name}.csv"
        if not log.exists():
            return math.nan
        epochs = csv.DictReader(log.read_text().splitlines())
        seconds += sum(float(epoch["seconds"]) for epoch in epochs)
    return seconds
