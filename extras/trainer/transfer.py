"""--pretrained: the paper's encoders have no weight that belongs to a sensor, so they can move."""

import io
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from data import BENCHMARKS, UserError, say
from extras.trainer.checkpoints import family_of
from extras.trainer.job import Job
from extras.trainer.sources import DataConfig, load
from harness.arguments import Settings, build
from harness.runs import finished_encoder
from pretrain import describe_task

_STRETCH = 24  # steps that are compared at once: so many varied readings never agree by chance
_PROBED_SENSORS = 64
_WEIGHTS = np.random.default_rng(0).integers(2**63, size=_STRETCH, dtype=np.uint64)


def _borrow(path: Path, job: Job) -> Settings:
    """Another run's encoder, with this network's sensors and scaler."""
    saved = finished_encoder(path)
    family = family_of(saved["config"])
    if family not in ("paper", "authors"):
        remedy = "pretrain with --preset small, long, full or paper"
        raise UserError(
            f"--pretrained takes the paper's encoders, and {path} is {family}: {remedy}"
        )
    theirs, ours = saved["task"]["interval"], job.series.interval
    if theirs != ours:
        found = f"{path} learned from {_pace(theirs)}, and this data has {_pace(ours)}"
        raise UserError(f"{found}: its patches would span other times. See --interval")
    overlap = _overlap(saved, job)
    if overlap:
        say(f"note: {path} {overlap}")
    task = describe_task(job.timeline, job.data, len(job.train))
    return saved | {"task": asdict(task)}


def _pace(interval: int) -> str:
    return f"a step every {interval}s" if interval else "steps of no stated interval"


def _overlap(saved: Settings, job: Job) -> str:
    """What is to be said of the validation and test steps that an encoder was trained on."""
    seen = "has seen readings of this data's validation or test steps: the scores will flatter it"
    steps = saved["task"]["train_steps"]
    if saved["config"]["fingerprint"] == job.fingerprint:
        return seen if steps > job.val[0] else ""
    source = build(DataConfig, saved["data"] | {"graph": "none"})
    try:
        trained_on = _reread(source)[:steps]
    except (UserError, OSError):
        return (
            f"is from {source.data}, which cannot be read now: whether it overlaps is not checked"
        )
    return seen if _shares_readings(job.series.values[int(job.val[0]) :], trained_on) else ""


def _reread(source: DataConfig) -> np.ndarray:
    """Quietly, and without downloading anything."""
    if source.data in BENCHMARKS and not Path(source.data_dir, source.data).is_dir():
        raise FileNotFoundError(source.data)
    with redirect_stdout(io.StringIO()):
        return load(source).values


def _shares_readings(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """By content, so that other ids, dates or a cut-out of the same file do not hide it."""
    probes = []
    for column in ours.T[:: max(ours.shape[1] // _PROBED_SENSORS, 1)]:
        starts = range(0, len(column) - _STRETCH + 1, _STRETCH)
        stretches = (column[start : start + _STRETCH] for start in starts)
        varied = (x for x in stretches if len(set(x)) > _STRETCH // 4 and np.isfinite(x).all())
        probes += [_hashes(stretch)[0] for stretch in varied]
    known = set(map(int, probes))
    return any(not known.isdisjoint(_hashes(column).tolist()) for column in theirs.T)


def _hashes(column: np.ndarray) -> np.ndarray:
    """A number for each stretch of the readings: (steps,) → (steps - _STRETCH + 1,)."""
    bits = np.ascontiguousarray(column).view(np.uint32).astype(np.uint64)
    return sliding_window_view(bits, _STRETCH) @ _WEIGHTS  # it wraps around, exactly
