"""What a run of stage 2 leaves: its files, and the printed table."""

import json
import time
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data import released, say, score
from extras.trainer.files import write
from extras.trainer.job import Job
from extras.trainer.namesakes import _set_aside, _taken
from extras.trainer.pretrained import outermost, weights_digest
from extras.trainer.record import Record
from forecast import report
from harness.arguments import Settings
from harness.devices import by_first
from harness.logs import has_results, save_metrics, saving
from harness.runs import forecaster_files

FILES = ("best.pt", "last.pt", "log.csv", "test.npz", "metrics.json")


def score_and_save(pieces: Iterable[Tensor], path: Path) -> Settings:
    """Score (prediction, target) pairs, and store them on the way."""
    return score(saving(pieces, path))


def write_metrics(path: Path, metrics: Settings) -> None:
    write(path, lambda file: file.write(json.dumps(metrics, indent=1).encode()))


def files(job: Job, model: str, encoders: Settings) -> list[Path]:
    every = forecaster_files(Path(job.run.out), job.flags | {"model": model}, list(encoders))
    return [path for path in every if path.name in FILES]


def header(job: Job, stage: Any, cfg: Any, task: Any, encoders: Settings) -> Settings:
    """All that best.pt holds beside its weights, so that it stands alone."""
    graph = job.series.graph
    sources = weights_digest(graph, *(saved["weights"] for saved in encoders.values()))
    ours = _set_aside(asdict(stage), _taken(cfg, stage))
    return dict(
        kind="forecaster",
        config=ours | asdict(cfg) | {"graph_and_encoders": sources},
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
    seconds = time.monotonic() - job.begun + record.earlier_seconds
    saved = record.header | {"preset": record.header["preset"] or job.run.preset}
    metrics = dict(val=val, test=test, seconds=seconds)
    by_first(lambda: save_metrics(metrics_file, metrics, saved))


def complete(record: Record) -> bool:
    stored = partial(has_results, record.files[-1], record.schedule.epochs)
    return record.finished() and by_first(stored)


def show(record: Record, job: Job) -> None:
    metrics = by_first(lambda: json.loads(record.files[-1].read_text()))
    report(metrics, job.timeline, job.test, job.data)
    say(f"{record.best_epoch()}, saved in {record.best_file.parent}")


__getattr__ = partial(released, __name__)
