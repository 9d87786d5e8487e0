"""Check both stages on your GPU against the CPU, and print a report to send us.

Each model starts from the same weights on both, and takes the same few steps without dropout, in the
trainer that users get, on simulated data with PEMS08's 170 sensors and week of history.
Then both commands run from start to end, and the CPU scores what they stored.
"""

import math
import platform
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal
from unittest.mock import patch

import numpy as np
import torch

import forecast
import pretrain
from data import say, score, simulate
from extras.measure import one_step, script_steps
from extras.measure.one_step import MASKS
from extras.predictors import CLASSES
from extras.trainer.flags import parse
from extras.trainer.job import Job
from extras.trainer.machine import Machine, Run
from extras.trainer.seams import PAPER_PRESETS
from extras.trainer.stage2 import System
from harness.arguments import Settings, build, spelled
from harness.messages import command
from harness.runs import load_checkpoint

SENSORS = 170
DAYS = 10
STEPS = 3
_SPLIT = "996:2:2"  # six windows each to validate and to test
_STRIDE = 300  # stage 2 trains on ten windows, since the CPU must encode them too
_SEQUENCES = 70_000
# In float16, a run skips its first steps while it lowers the scale from 65,536. A check has too few.
_LOSS_SCALE = 16.0
TOLERANCE = {"float32": 0.01, "float16": 0.05, "bfloat16": 0.05}  # relative; TF32 has 10 bits
ON_CPU = dict(device="cpu", dtype="float32")
RANDOM_ON_THE_DEVICE = {"dcrnn", "step"}  # their draws differ between devices, so their losses do

Check = Callable[[Path, Settings], float]  # a folder and a device's flags → a loss or an error


@dataclass
class Device:
    device: str = "cuda"  # cuda or cuda:1; cpu checks only this command and the precision
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"  # auto: the fastest here
    compile: bool = False  # check torch.compile too


def _run(stage: Callable, flags: Settings) -> None:
    """One of the two commands, as a user would type it."""
    words = [f"{spelled(name)}={value}" for name, value in flags.items() if name != "compile"]
    stage(words + ["--compile"] * flags.get("compile", False))


def _brief(folder: Path, preset: str, flags: Settings) -> Settings:
    """The flags of a few steps, with few windows to validate and to test."""
    data = one_step.simulated_flags(folder, SENSORS, DAYS) | dict(split=_SPLIT)
    # No week may repeat another: the portable encoder would then have no error to compare.
    np.save(data["data"], simulate(SENSORS, DAYS).values)
    return data | dict(preset=preset, epochs=1, steps=STEPS) | flags


def _last_loss(log: Path) -> float:
    return float(log.read_text().split(",")[-1])


def pretraining_loss(preset: str, mask: str, folder: Path, flags: Settings) -> float:
    exact = dict(dropout=0.0) if preset in PAPER_PRESETS else {}
    _run(pretrain.pretrain, _brief(folder, preset, flags | exact | dict(masks=mask)))
    return _last_loss(folder / f"{mask}.steps.csv")


def _loss_of_many_sequences(folder: Path, flags: Settings) -> float:
    """A step of more sequences than one of CUDA's attention kernels takes."""
    slim = dict(history=48, dim=32, layers=1, batch=math.ceil(_SEQUENCES / SENSORS))
    return pretraining_loss("paper", "temporal", folder, flags | slim)


def _loss_of_the_papers_stage_2(folder: Path, flags: Settings) -> float:
    on_cpu = _brief(folder, "paper", ON_CPU)
    for mask in MASKS:  # untrained, and so the same for both devices
        script_steps._pretraining(on_cpu, mask)
    _run(forecast.forecast, on_cpu | flags | dict(name="run", dropout=0.0, stride=_STRIDE))
    return _last_loss(folder / "run" / "log.steps.csv")


def forecasting_loss(model: str, folder: Path, flags: Settings) -> float:
    if model == "gwnet":
        return _loss_of_the_papers_stage_2(folder, flags)
    job = one_step.simulated_job(folder, SENSORS, DAYS, preset="small", split=_SPLIT, **flags)
    encoders = {mask: one_step.pretraining(job, mask)[0] for mask in ("tsformer", "spatial")}
    system, step = one_step.forecasting(job, encoders, model=model, dropout=0.0)
    if model in RANDOM_ON_THE_DEVICE:
        mae = score(system.forecasts(job.timeline, job.val, "validating"))["mae"]
        return mae + 0 * float(step())  # NaN if the step's loss is
    return [float(step()) for _ in range(STEPS)][-1]


def stored_error(preset: str, flags: Settings, folder: Path, scoring: Settings) -> float:
    """Run both commands on the device, once. Then score their best.pt as `scoring` says."""
    best = folder.parent / preset / "run" / "best.pt"
    if not best.exists():
        best.parents[1].mkdir()
        given = _brief(best.parents[1], preset, flags)
        _run(pretrain.pretrain, given)
        _run(forecast.forecast, given | dict(name="run", stride=_STRIDE))
    job = Job({"out": str(best.parents[1])} | scoring)
    system = System(load_checkpoint(best, "forecaster"), job.machine)
    return score(system.forecasts(job.timeline, job.test, "testing"))["mae"]


def checks(flags: Settings) -> Iterator[tuple[str, Check]]:
    for preset in ("small", "paper", "quick"):
        for mask in MASKS:
            yield f"stage 1, {preset}, {mask}", partial(pretraining_loss, preset, mask)
    yield f"stage 1, {_SEQUENCES:,} sequences", _loss_of_many_sequences
    for model in ("gwnet", *CLASSES):
        yield f"stage 2, {model}", partial(forecasting_loss, model)
    for preset in ("small", "quick"):
        yield f"start to end, {preset}", partial(stored_error, preset, flags)


def compare(check: Check, flags: Settings, root: Path) -> tuple[bool, str]:
    settled_scaler = partial(torch.amp.GradScaler, init_scale=_LOSS_SCALE)
    try:
        with one_step.quietly(), patch.object(torch.amp, "GradScaler", settled_scaler):
            theirs, ours = (check(Path(tempfile.mkdtemp(dir=root)), f) for f in (ON_CPU, flags))
    except Exception:  # whatever it is, it belongs in the report
        return False, "\n" + traceback.format_exc(limit=-3)
    agrees = abs(ours - theirs) < TOLERANCE[flags["dtype"]] * abs(theirs)
    return agrees, f"{theirs:12.4f}{ours:12.4f}"


def main(argv: Sequence[str] | None = None) -> None:
    wanted = build(Device, parse(argv, __doc__, [Device], {}))
    machine = Machine(build(Run, vars(wanted)))
    flags = vars(wanted) | {"dtype": machine.precision}
    card = torch.cuda.get_device_name(machine.device) if machine.cuda else "no GPU"
    say(f"{platform.platform()}, Python {platform.python_version()}, torch {torch.__version__}")
    say(
        f"{card}, CUDA {torch.version.cuda}, {machine.precision}, pieces of {machine.room:,} numbers"
    )
    say(f"{'':36}{'CPU':>12}{wanted.device:>12}")
    failures = 0
    with tempfile.TemporaryDirectory() as root:
        for name, check in checks(flags):
            agrees, figures = compare(check, flags, Path(root))
            failures += not agrees
            say(f"{'ok' if agrees else 'FAILED':8}{name:28}{figures}")
    if machine.cuda:
        say(f"peak memory {torch.cuda.max_memory_allocated(machine.device) / 1e9:.2f} GB")
    say(f"{failures} checks failed" if failures else "all agree")
    if failures:
        sys.exit(1)


if __name__ == "__main__":
    command(main)
