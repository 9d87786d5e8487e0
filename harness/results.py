"""What a run of stage 2 leaves: its files, and the printed table."""

import json
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data import BENCHMARKS, Timeline, fill, score
from harness.console import say
from harness.files import write
from harness.flags import Settings
from harness.growing import GrowingArrays
from harness.job import Job
from harness.pretrained import outermost, weights_digest
from harness.ranks import by_first
from harness.record import Record
from harness.sources import DataConfig

FILES = ("best.pt", "last.pt", "log.csv", "test.npz", "metrics.json")
INERTIA_PAIRS = 2**15  # of window and sensor in a piece


def score_and_save(pieces: Iterable[Tensor], path: Path) -> Settings:
    """Score (prediction, target) pairs, and store them on the way."""

    def stored() -> Iterator[Tensor]:
        for piece in pieces:
            arrays.append(prediction=piece[0], target=piece[1])
            yield piece

    with GrowingArrays(path) as arrays:
        scores = score(stored())
        arrays.save()
    return scores


def write_metrics(path: Path, metrics: Settings) -> None:
    write(path, lambda file: file.write(json.dumps(metrics, indent=1).encode()))


def files(job: Job, model: str, encoders: Settings) -> list[Path]:
    usual_name = "-".join([model.split(":")[-1], *(encoders or ["none"])])
    return [Path(job.run.out, job.flags.get("name") or usual_name, name) for name in FILES]


def header(job: Job, stage: Any, cfg: Any, task: Any, encoders: Settings) -> Settings:
    """All that best.pt holds beside its weights, so that it stands alone."""
    graph = job.series.graph
    sources = weights_digest(graph, *(saved["weights"] for saved in encoders.values()))
    return dict(
        kind="forecaster",
        config=asdict(stage) | asdict(cfg) | {"graph_and_encoders": sources},
        task=asdict(task) | {"graph": None if graph is None else torch.from_numpy(graph)},
        ids=job.series.ids,
        zone=job.series.zone,
        encoders=outermost(encoders),
    )


def finish(system: Any, job: Job, record: Record) -> None:
    """Score the best epoch: the one look at the test split."""
    test_file, metrics_file = record.files[3:]
    record.load_best()
    test = score_and_save(system.forecasts(job.timeline, job.test, "testing"), test_file)
    val = score(system.forecasts(job.timeline, job.val, "validating"))
    config = asdict(job.data) | record.header["config"]
    config["preset"] = record.header["preset"] or job.run.preset
    seconds = time.monotonic() - job.begun + record.earlier_seconds
    write_metrics(metrics_file, dict(val=val, test=test, seconds=seconds, config=config))


def complete(record: Record) -> bool:
    return record.finished() and by_first(record.files[-1].exists)


def show(record: Record, job: Job) -> None:
    metrics = by_first(lambda: json.loads(record.files[-1].read_text()))
    report(metrics, job.timeline, job.test, job.data)
    say(f"{record.best_epoch()}, saved in {record.best_file.parent}")


def inertia(timeline: Timeline, test: Tensor, data: DataConfig) -> Settings:
    """The scores of historical inertia: the last H readings again."""

    def pair(now: Tensor) -> tuple[Tensor, Tensor]:
        now = timeline.send(now)
        past = timeline.future(now - data.horizon, data.horizon)
        # A missing reading is repeated as the file has it, which is how the field scores this.
        past = fill(past) if math.isnan(data.marker) else past.nan_to_num(data.marker)
        return past.mT, timeline.future(now, data.horizon).mT

    return score(map(pair, test.split(max(INERTIA_PAIRS // len(timeline.sensors), 1))))


def report(metrics: Settings, timeline: Timeline, test: Tensor, data: DataConfig) -> None:
    rows = {}
    for step, scores in enumerate(metrics["test"]["by_horizon"], 1):
        if step in (3, 6, 12, data.horizon):
            rows[f"step {step}"] = scores
    rows["average"] = metrics["test"]
    rows["historical inertia"] = inertia(timeline, test, data)
    if data.data in BENCHMARKS and (data.input_len, data.horizon, data.split) == (12, 12, ""):
        rows["STD-MAE, published"] = BENCHMARKS[data.data].published
    title = "test, simulated data" if data.data == "demo" else "test"
    say(f"\n{title:20}{'MAE':>9}{'RMSE':>9}{'MAPE %':>9}")
    for name, scores in rows.items():
        if scores:
            say("{:20} {mae:8.2f} {rmse:8.2f} {mape:8.2f}".format(name, **scores))
