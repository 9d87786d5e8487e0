"""--score: how good a finished model is on the test split of some data. Nothing is trained."""

import io
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data import UserError, score, split_windows
from extras.install.optional import require
from extras.portable.periods import find_period
from extras.serve import inputs
from extras.serve.adjusted import Adjusted
from extras.serve.baselines import Baselines
from extras.serve.by_sensor import SensorErrors
from extras.serve.dark import DarkTimeline
from extras.serve.effects.known import input_files, known_ahead, read_with_covariates
from extras.serve.intervals import Calibration, held, spread
from extras.serve.models import SHIPPED, Model, Trained, open_model
from extras.serve.options import asked_for, checked_levels, note_idle_flags
from extras.serve.output import as_text
from extras.serve.predict import without_empty_end
from extras.serve.report import report, transcript
from extras.serve.spool import Spool
from harness import WORLD, Settings
from harness.arrays import GrowingArrays
from harness.checkpoints import check_name
from harness.disk import check_replaceable, claim, rename
from harness.fingerprints import code_version, digest, series_digest, weights_digest
from harness.leaks import check_unseen
from harness.messages import say
from harness.readings import blank_wild_cells
from harness.results import write_metrics

CALIBRATION_READINGS = 500_000
BY_SENSOR = "by_sensor.csv"
RESULTS = ("test.npz", BY_SENSOR, "metrics.json")  # the last one says that all are there
BASELINE_PAIRS = 2**14  # of window and sensor in a piece


class Trial:
    """A model, ready to forecast the windows of some data. It measures training steps only."""

    def __init__(self, source: str, flags: Settings) -> None:
        self.levels = checked_levels(flags.get("level"))
        self.level = self.levels[0] if self.levels else 0.0
        asked = asked_for(flags | dict(score=source))
        self.model = model = open_model(source, flags)
        flags = usual_data(model, flags) | flags
        self.cfg = cfg = inputs.data_config(model, flags)
        series, covariates = read_with_covariates(flags, cfg)
        if isinstance(model, Trained):
            series = inputs.as_trained(series, model, cfg)
        if covariates:  # they may run on past the readings
            series = without_empty_end(series, cfg.data)
        inputs.settle_steps(cfg, flags, series, model)
        known = known_ahead(series, 0, flags.get("holidays"), covariates, flags=flags)
        self.series = series
        self.fingerprint = series_digest(series)
        self.train, self.val, self.test = splits = split_windows(series, cfg)
        say("windows: {:,} training, {:,} validation, {:,} test".format(*map(len, splits)))
        if model.saved:
            check_unseen(model.saved, source, series, self.fingerprint, range(int(self.test[0])))
        if isinstance(model, Trained):  # as its training scored it
            blank_wild_cells(series, cfg, range(int(self.val[0])))

        self.timeline = whole = inputs.timeline_for(series, model)
        steps = len(self.train)  # stop short of validation's first input
        period = find_period(series, steps, cfg.period)
        self.baselines = Baselines(whole, period, cfg.input_len, cfg.horizon, steps)
        self.forecaster = Adjusted(model, whole, steps, asked)
        self.forecaster.learn(known, period, [steps, int(self.test[0])])
        self.forecaster.prepare(whole, steps, period, cfg.horizon, bool(self.level))
        if flags.get("dark"):
            self.timeline = DarkTimeline(whole, flags["dark"], cfg.input_len, flags.get("seed", 0))

    def calibrate(self, level: float = 0) -> Calibration:
        """On the validation windows whose targets end before the first test window's inputs."""
        end = int(self.test[0]) - self.cfg.input_len - self.cfg.horizon
        windows = self.val[self.val <= end]
        level = level or self.level
        model = self.forecaster
        calibration = Calibration(model, self.timeline, windows, level, CALIBRATION_READINGS)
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
    given = inputs.data_name(flags.get("data", own))
    if own not in (given, os.path.abspath(given)):
        return {}
    return dict(data=own, start_time=model.data.start_time)


@dataclass
class Scores:
    metrics: Settings  # as in metrics.json
    by_sensor: str  # the text of by_sensor.csv

    def to_frame(self) -> Any:
        """A pandas frame with a row for each sensor, the largest error first."""
        require("tables", "to_frame()", "pandas")
        import pandas as pd

        return pd.read_csv(io.StringIO(self.by_sensor), converters={"sensor": _without_quote})


def _without_quote(name: str) -> str:
    return name[1:] if as_text(name[1:]) == name else name


def evaluate(source: str | Path, /, quiet: bool = False, **flags: Any) -> Scores:
    """--score on `data=`: a path, an array or a DataFrame. Only with `out=` are files kept."""
    with tempfile.TemporaryDirectory() as scratch, transcript(quiet):
        folder, metrics = _score(flags | dict(score=str(source), out=flags.get("out") or scratch))
        return Scores(metrics, (folder / BY_SENSOR).read_text("utf-8"))


def run_score(flags: Settings) -> None:
    folder, _ = _score(flags)
    errors = f"; each sensor's error is in {BY_SENSOR}" if (folder / BY_SENSOR).exists() else ""
    say(f"saved in {folder}{errors}")


def _score(flags: Settings) -> tuple[Path, Settings]:
    if WORLD > 1:
        raise UserError("--score runs in one process: start it without torchrun")
    begun = time.monotonic()
    source = flags["score"]
    if flags.get("name"):
        check_name(flags["name"])
    trial = Trial(source, flags)
    note_idle_flags("score", flags, trial.model, trial.cfg)
    out = flags.get("out") or Path("runs", Path(trial.cfg.data).stem)
    folder = Path(out, flags.get("name") or usual_name(source))
    config = settings_of(trial, flags)
    with claim(folder / "best.pt"):  # as training does
        metrics = earlier_metrics(folder, config, flags)
        if metrics is None:
            try:
                metrics = measure(trial, folder, config)
                metrics |= dict(seconds=time.monotonic() - begun, config=config)
                metrics |= _origin(trial.model)
                write_metrics(_staged(folder, "metrics.json"), metrics)
                _publish(folder)
            finally:
                for name in RESULTS:
                    _staged(folder, name).unlink(missing_ok=True)
            for spool in folder.glob(".*.spool"):
                spool.unlink()
    report(metrics, simulated=trial.cfg.data == "demo")
    return folder, metrics


def _origin(model: Model) -> Settings:
    """As after training: the code and the machine that scored, and what made each encoder."""
    encoders = model.saved.get("encoders", {})
    keys = "config", "code", "machine"
    stage1 = {name: {key: saved.get(key) for key in keys} for name, saved in encoders.items()}
    return dict(code=code_version(), machine=str(model.machine), stage1=stage1)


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
    for name in ("as_given", "old_rules", "graph_order", "train_share"):
        del config[name]  # the two fingerprints tell all that these change
    config |= dict(score=model.source, level=trial.level, dark=flags.get("dark", 0.0))
    config |= dict(pairs=flags.get("pairs", 0), seed=flags.get("seed", 0))
    config |= dict(dtype=model.machine.dtype)
    config |= dict(fingerprint=trial.fingerprint, graph_and_weights=weights)
    if len(trial.levels) > 1:
        config["levels"] = trial.levels
    if adjusted := trial.forecaster.fingerprint():
        config |= dict(adjusted=adjusted, effects=trial.forecaster.findings)
    return json.loads(json.dumps(config, default=str))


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
    sources = [config["score"], config["data"], config["graph"], *input_files(flags)]
    results = [folder / name for name in reversed(RESULTS)]
    check_replaceable(
        results, sources, stopped or flags.get("overwrite"), ", and another --name keeps it"
    )
    return None


def measure(trial: Trial, folder: Path, config: Settings) -> Settings:
    """Forecast validation and test, stage test.npz and the sensors' errors, and give the metrics."""
    timeline = trial.timeline

    def spooled(split: str, windows: Tensor, level: float) -> Spool:
        shape = 3 if level else 1, trial.cfg.horizon, len(timeline.sensors)
        key = digest(config) if level in (0, trial.level) else digest(config, level)
        spool = Spool(folder / f".{split}-{key}.spool", trial.sample(windows, config), shape)
        spool.fill(lambda rest: trial.forecaster.forecasts(timeline, rest, level, split))
        return spool

    calibrations = [trial.calibrate(level) for level in trial.levels]
    val = spooled("validating", trial.val, 0)
    tests = [spooled("testing", trial.test, level) for level in trial.levels or [0]]
    test = tests[0]
    metrics = dict(val=score((found[:, 0], trial.targets(now)) for now, found in val))
    errors = SensorErrors(trial.series.ids)
    metrics |= _save_tests(trial, tests, calibrations, _staged(folder, "test.npz"), errors)
    if isinstance(timeline, DarkTimeline):
        metrics["dark"] = score((found[:, 0], trial.dark_targets(now)) for now, found in test)
    if len(test.windows) < len(trial.test):
        metrics["sample"] = dict(windows=len(test.windows), of=len(trial.test))
    metrics["baselines"] = score_baselines(trial, test.windows, errors)
    errors.save(_staged(folder, BY_SENSOR))
    return metrics


def _save_tests(
    trial: Trial,
    tests: list[Spool],
    calibrations: list[Calibration],
    path: Path,
    errors: SensorErrors,
) -> Settings:
    """There is a spool and a calibration for each level; or without any, one spool."""
    endings = [f"_{level:g}" for level in trial.levels] if len(tests) > 1 else [""]
    inside = [0] * len(calibrations)
    known = 0

    def stored() -> Iterator[tuple[Tensor, Tensor]]:
        nonlocal known
        for pieces in zip(*tests, strict=True):
            now, found = pieces[0]
            target = trial.targets(now)
            known += int(target.isfinite().sum())
            arrays.append(prediction=found[:, 0], target=target)
            if len(tests[0].windows) < len(trial.test):
                arrays.append(window=now - trial.test[0])
            for n, calibration in enumerate(calibrations):
                bounds = calibration.apply(pieces[n][1], now)
                bounds = trial.forecaster.possible(bounds, trial.timeline, now)
                arrays.append(**{f"lower{endings[n]}": bounds[:, 1]})
                arrays.append(**{f"upper{endings[n]}": bounds[:, 2]})
                inside[n] += int(held(bounds, target).sum())
            if isinstance(trial.timeline, DarkTimeline):
                arrays.append(dark=trial.timeline.dark(now).cpu())
            yield found[:, 0], target

    with GrowingArrays(path) as arrays:
        metrics: Settings = dict(test=score(errors.noting("mae", stored())))
        arrays.save()
    intervals = [
        dict(level=level, stretch=calibration.stretch, coverage=count / known)
        for level, calibration, count in zip(trial.levels, calibrations, inside, strict=False)
    ]
    if len(intervals) > 1:
        metrics["intervals"] = intervals
    elif intervals:
        metrics["interval"] = intervals[0]
    return metrics


def score_baselines(trial: Trial, windows: Tensor, errors: SensorErrors | None = None) -> Settings:
    timeline = trial.timeline
    pieces = windows.split(max(BASELINE_PAIRS // len(timeline.sensors), 1))
    errors = errors or SensorErrors(trial.series.ids)
    baselines = dict(last_value=trial.baselines.last_value)
    if trial.baselines.cycle:
        baselines["weekly_median"] = trial.baselines.weekly_median
    found = {}
    for name, baseline in baselines.items():
        forecasts = (baseline(timeline, timeline.send(now)).mT.cpu() for now in pieces)
        pairs = zip(forecasts, map(trial.targets, pieces), strict=True)
        found[name] = score(errors.noting(name, pairs))
    return found
