"""What a run of stage 2 leaves: its files, and the printed table."""

import json
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data import released, say, score
from extras.trainer.files import write
from extras.trainer.growing import GrowingArrays
from extras.trainer.job import Job
from extras.trainer.namesakes import _set_aside, _taken
from extras.trainer.pretrained import outermost, weights_digest
from extras.trainer.ranks import by_first
from extras.trainer.record import Record
from forecast import report
from harness.arguments import Settings
from harness.logs import save_metrics

FILES = ("best.pt", "last.pt", "log.csv", "test.npz", "metrics.json")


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
    metrics = record.files[-1]
    return record.finished() and by_first(lambda: metrics.exists() and metrics.stat().st_size > 0)


def show(record: Record, job: Job) -> None:
    metrics = by_first(lambda: json.loads(record.files[-1].read_text()))
    report(metrics, job.timeline, job.test, job.data)
    say(f"{record.best_epoch()}, saved in {record.best_file.parent}")


__getattr__ = partial(released, __name__)
