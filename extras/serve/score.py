"""--score: how good a finished model is on the test split of some data. Nothing is trained."""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor

from data import Timeline, score, split_windows
from extras.portable.periods import find_period
from extras.serve import inputs
from extras.serve.baselines import Baselines
from extras.serve.dark import DarkTimeline
from extras.serve.intervals import Calibration, held, spread
from extras.serve.models import SHIPPED, Model, Trained, open_model
from extras.serve.options import checked_level, note_idle_flags
from extras.serve.replacing import check_replaceable
from extras.serve.report import report
from extras.serve.spool import Spool
from harness.console import UserError, say
from harness.files import digest, rename
from harness.flags import Settings
from harness.growing import GrowingArrays
from harness.locks import lock
from harness.pretrained import weights_digest
from harness.ranks import WORLD
from harness.results import write_metrics

CALIBRATION_READINGS = 500_000
RESULTS = ("test.npz", "metrics.json")  # the last one says that all are there
BASELINE_PAIRS = 2**14  # of window and sensor in a piece


class Trial:
    """A model, ready to forecast the windows of some data. It measures training steps only."""

    def __init__(self, source: str, flags: Settings) -> None:
        self.level = checked_level(flags.get("level"))
        self.model = model = open_model(source, flags)
        self.cfg = cfg = inputs.data_config(model, usual_data(model, flags) | flags)
        series = inputs.read(cfg.data, cfg)
        if isinstance(model, Trained):
            series = inputs.as_trained(series, model, cfg)
        self.series = series
        self.fingerprint = digest(series.values, series.ids, series.interval, series.times)
        self.train, self.val, self.test = splits = split_windows(series, cfg)
        say("windows: {:,} training, {:,} validation, {:,} test".format(*map(len, splits)))
        self.check_unseen(model)

        self.timeline = whole = inputs.timeline_for(series, model)
        steps = len(self.train)  # stop short of validation's first input
        period = find_period(series, steps, cfg.period)
        self.baselines = Baselines(whole, period, cfg.input_len, cfg.horizon, steps)
        if isinstance(model, Trained) and not self.level:
            model.prepare(whole, steps, None, cfg.horizon)
        else:
            model.prepare(whole, steps, period, cfg.horizon)
        if flags.get("dark"):
            self.timeline = DarkTimeline(whole, flags["dark"], cfg.input_len, flags.get("seed", 0))

    def check_unseen(self, model: Model) -> None:
        """Another split of the model's own data may put windows that it knows into the test."""
        config = model.saved.get("config", {})
        if "fingerprint" not in config:  # it has seen simulated data only
            return
        if config["fingerprint"] != self.fingerprint:
            cause = "these are not the readings of the model's training"
            say(f"note: {cause}: see that it never saw their test split")
            return
        training, validation, _ = config["windows"]
        if len(self.train) + len(self.val) < training + validation:
            cause = f"{model.source} was trained or chosen on some of these test windows"
            raise UserError(f"{cause}: leave --split out, or make the test split shorter")

    def calibrate(self) -> Calibration:
        """On the validation windows whose targets end before the first test window's inputs."""
        end = int(self.test[0]) - self.cfg.input_len - self.cfg.horizon
        windows = self.val[self.val <= end]
        level = self.level
        calibration = Calibration(self.model, self.timeline, windows, level, CALIBRATION_READINGS)
        if calibration.enough:
            say(f"{level:g} % interval, {calibration}")
        else:
            say("note: the validation split is too short to calibrate the interval on")
        return calibration

    def sample(self, windows: Tensor, config: Settings) -> Tensor:
        """With --pairs, whole windows that make about so many (window, sensor) pairs."""
        if not config["pairs"]:
            return windows
        return spread(windows, config["pairs"] // len(self.series.ids), config["seed"])

    def targets(self, now: Tensor) -> Tensor:
        return self.timeline.future(self.timeline.send(now), self.cfg.horizon).mT.cpu()  # (B, H, N)

    def dark_targets(self, now: Tensor) -> Tensor:
        assert isinstance(self.timeline, DarkTimeline)
        return self.targets(now).where(self.timeline.dark(now).cpu()[:, None], torch.nan)


def usual_data(model: Model, flags: Settings) -> Settings:
    """A trained model's own file needs neither --data nor --start-time again."""
    if not isinstance(model, Trained):
        return dict(data="demo")
    own = model.data.data
    if "data" in flags and own not in (flags["data"], os.path.abspath(flags["data"])):
        return {}
    return dict(data=own, start_time=model.data.start_time)


def run_score(flags: Settings) -> None:
    if WORLD > 1:
        raise UserError("--score runs in one process: start it without torchrun")
    begun = time.monotonic()
    source = flags["score"]
    trial = Trial(source, flags)
    note_idle_flags("score", flags, trial.model, trial.cfg)
    out = flags.get("out") or Path("runs", Path(trial.cfg.data).stem)
    folder = Path(out, flags.get("name") or usual_name(source))
    config = settings_of(trial, flags)
    with lock(folder / "best.pt"):  # as training does
        metrics = earlier_metrics(folder, config, flags)
        if metrics is None:
            try:
                metrics = measure(trial, folder, config)
                metrics |= dict(seconds=time.monotonic() - begun, config=config)
                write_metrics(_staged(folder, "metrics.json"), metrics)
                _publish(folder)
            finally:
                for name in RESULTS:
                    _staged(folder, name).unlink(missing_ok=True)
            for spool in folder.glob(".*.spool"):
                spool.unlink()
    report(metrics, simulated=trial.cfg.data == "demo")
    say(f"saved in {folder}")


def _staged(folder: Path, name: str) -> Path:
    """Where a result waits until all are whole: beside the file that it will replace."""
    return (folder / name).resolve().with_name(f".{name}.new")


def _publish(folder: Path) -> None:
    """Renaming needs no space, so a full disk leaves the earlier results as they were."""
    moves = {_staged(folder, name): (folder / name).resolve() for name in RESULTS}
    for new, old in moves.items():
        if old.exists():
            shutil.copymode(old, new)
    (folder / "metrics.json").resolve().unlink(missing_ok=True)  # it describes the old test.npz
    for new, old in moves.items():
        rename(new, old)


def usual_name(source: str) -> str:
    if source == SHIPPED:
        return source
    path = Path(source).absolute()
    return f"{path.parent.name if path.stem == 'best' else path.stem}-scored"


def settings_of(trial: Trial, flags: Settings) -> Settings:
    """All that the forecasts depend on, as JSON has it."""
    model = trial.model
    net = model.system.model if isinstance(model, Trained) else model.net
    weights = weights_digest(trial.series.graph, net.state_dict())
    config = asdict(trial.cfg)
    config |= dict(score=model.source, level=trial.level, dark=flags.get("dark", 0.0))
    config |= dict(pairs=flags.get("pairs", 0), seed=flags.get("seed", 0))
    config |= dict(dtype=model.machine.precision)
    config |= dict(fingerprint=trial.fingerprint, graph_and_weights=weights)
    return json.loads(json.dumps(config))


def earlier_metrics(folder: Path, config: Settings, flags: Settings) -> Settings | None:
    """What --resume finds finished. Any other result is replaced only by --overwrite."""
    if (folder / "best.pt").exists() or (folder / "last.pt").exists():
        raise UserError(f"{folder} holds a trained model and its scores: give another --name")
    file = folder / "metrics.json"
    if file.exists() and flags.get("resume"):
        try:
            metrics = json.loads(file.read_text())
        except ValueError:
            metrics = {}
        if isinstance(metrics, dict) and metrics.get("config") == config:
            return metrics
    stopped = not file.exists() and any(folder.glob(".*.spool"))  # its test.npz may be there
    sources = [config["score"], config["data"], config["graph"]]
    results = [folder / name for name in reversed(RESULTS)]
    check_replaceable(results, sources, stopped or flags.get("overwrite", False))
    return None


def measure(trial: Trial, folder: Path, config: Settings) -> Settings:
    """Forecast validation and test, write test.npz, and give the metrics."""
    model = trial.model
    timeline = trial.timeline

    def spooled(split: str, windows: Tensor, level: float) -> Spool:
        shape = 3 if level else 1, trial.cfg.horizon, len(timeline.sensors)
        spool = Spool(folder / f".{split}-{digest(config)}.spool", windows, shape)
        spool.fill(lambda rest: model.forecasts(timeline, rest, level, split))
        return spool

    calibration = trial.calibrate() if trial.level else None
    val = spooled("validating", trial.sample(trial.val, config), 0)
    test = spooled("testing", trial.sample(trial.test, config), trial.level)
    metrics = dict(val=score((found[:, 0], trial.targets(now)) for now, found in val))
    metrics |= save_test(trial, test, calibration, _staged(folder, "test.npz"))
    if isinstance(timeline, DarkTimeline):
        metrics["dark"] = score((found[:, 0], trial.dark_targets(now)) for now, found in test)
    if len(test.windows) < len(trial.test):
        metrics["sample"] = dict(windows=len(test.windows), of=len(trial.test))
    return metrics | dict(baselines=score_baselines(trial, test.windows))


def save_test(trial: Trial, test: Spool, calibration: Calibration | None, path: Path) -> Settings:
    inside = 0
    known = 0

    def stored() -> Iterator[tuple[Tensor, Tensor]]:
        nonlocal inside, known
        for now, found in test:
            target = trial.targets(now)
            arrays.append(prediction=found[:, 0], target=target)
            if len(test.windows) < len(trial.test):
                arrays.append(window=now - trial.test[0])
            if calibration is not None:
                found = calibration.apply(found, now)
                arrays.append(lower=found[:, 1], upper=found[:, 2])
                inside += int(held(found, target).sum())
                known += int(target.isfinite().sum())
            if isinstance(trial.timeline, DarkTimeline):
                arrays.append(dark=trial.timeline.dark(now).cpu())
            yield found[:, 0], target

    with GrowingArrays(path) as arrays:
        metrics = dict(test=score(stored()))
        arrays.save()
    if calibration is not None:
        interval = dict(level=trial.level, stretch=calibration.stretch)
        metrics["interval"] = interval | dict(coverage=inside / known)
    return metrics


def score_baselines(trial: Trial, windows: Tensor) -> Settings:
    timeline = trial.timeline
    pieces = windows.split(max(BASELINE_PAIRS // len(timeline.sensors), 1))

    def scores(baseline: Callable[[Timeline, Tensor], Tensor]) -> Settings:
        forecasts = (baseline(timeline, timeline.send(now)).mT.cpu() for now in pieces)
        return score(zip(forecasts, map(trial.targets, pieces), strict=True))

    found = dict(last_value=scores(trial.baselines.last_value))
    if trial.baselines.cycle:
        found["weekly_median"] = scores(trial.baselines.weekly_median)
    return found
