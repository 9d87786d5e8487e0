"""Check both stages on your GPU against the CPU, and print a report to send us.

Both commands train each of the paper's presets briefly on the device. From those weights, the CPU and
the device take the same step in the scripts' own loops, and each parameter's gradients are compared.
The other models take a few steps on both, and their losses are compared. The data is simulated, with
PEMS08's 170 sensors.
"""

import math
import platform
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal
from unittest.mock import patch

import torch
from torch import Tensor

import forecast
import pretrain
from data import score
from extras.measure import steps
from extras.measure.steps import run_command
from extras.predictors import CLASSES
from harness import Settings
from harness.arguments import build, parse_flags
from harness.checkpoints import load_checkpoint
from harness.devices import Machine
from harness.messages import command, say
from harness.run import Run

PAPER_PRESETS = "small", "long", "full", "paper"
MASKS = "temporal", "spatial"
SENSORS = 170
DAYS = 18  # so that training holds `long`'s history of two weeks
STEPS = 3
_TRAINING = dict(steps=50, tokens=1024)  # of the weights whose gradients are compared
_SPLIT = "998:1:1"  # five windows each to validate and to test
_STRIDE = 500  # stage 2 trains on eleven windows
_BATCH = 8  # in stage 2: the CPU must encode these windows too
_SEQUENCES = 70_000
# In float16, a run skips its first steps while it lowers the scale from 65,536. A check has too few.
_LOSS_SCALE = 16.0
TOLERANCE = {"float32": 0.01, "float16": 0.05, "bfloat16": 0.05}  # relative; TF32 has 10 bits
# For each parameter, as a share of its gradient's norm. A gradient that is lost is off by 1.
_GRADIENT_TOLERANCE = {"float32": 0.15, "float16": 0.15, "bfloat16": 0.6}
# That norm counts as at least this share of the whole gradient's, since a smaller one may be all
# rounding. A bias sums the signs of the errors, which nearly cancel.
_LEAST_NORM = {"matrix": 0.001, "vector": 0.03}
_COMPILED = ("gradients, full, temporal", "gradients, full, stage 2")  # each costs a compilation
ON_CPU = dict(device="cpu", dtype="float32")
RANDOM_ON_THE_DEVICE = {"dcrnn", "step"}  # their draws differ between devices, so their losses do

_Gradients = dict[str, Tensor]
Check = Callable[[Path, Settings], Any]  # a folder and a device's flags → a loss, or gradients


@dataclass
class Device:
    device: str = "cuda"  # cuda or cuda:1; cpu checks only this command and the precision
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"  # auto: the fastest here
    compile: bool = False  # check torch.compile too, on both stages of --preset full


def _brief(folder: Path, preset: str, flags: Settings) -> Settings:
    """The flags of a few steps, with few windows to validate and to test."""
    data = steps.simulated_flags(folder, SENSORS, DAYS) | dict(split=_SPLIT)
    return data | dict(preset=preset, epochs=1, steps=STEPS) | flags


def _last_loss(log: Path) -> float:
    return float(log.read_text().split(",")[-1])


def pretraining_loss(preset: str, mask: str, folder: Path, flags: Settings) -> float:
    exact = dict(dropout=0.0) if preset in PAPER_PRESETS else {}
    run_command(pretrain.pretrain, _brief(folder, preset, flags | exact | dict(masks=mask)))
    return _last_loss(folder / f"{mask}.steps.csv")


def _loss_of_many_sequences(folder: Path, flags: Settings) -> float:
    """A step of more sequences than one of CUDA's attention kernels takes."""
    slim = dict(history=48, dim=32, layers=1, batch=math.ceil(_SEQUENCES / SENSORS))
    return pretraining_loss("paper", "temporal", folder, flags | slim)


def forecasting_loss(model: str, folder: Path, flags: Settings) -> float:
    flags = _brief(folder, "small", flags)
    encoders = "tsformer", "spatial"
    run_command(pretrain.pretrain, flags | dict(masks=encoders, epochs=0))
    system, step = steps.forecasting(flags | dict(model=model, encoders=encoders, dropout=0.0))
    if model in RANDOM_ON_THE_DEVICE:
        system.tables.clear()
        mae = score(forecast.forecast_pairs(system, step.run.timeline, step.run.val))["mae"]
        return mae + 0 * float(step())  # NaN if the step's loss is
    return [float(step()) for _ in range(STEPS)][-1]


def _trained(preset: str, flags: Settings, root: Path) -> Path:
    """The folder in which both commands have run on the device. They run only once."""
    run = root / preset
    if not (run / "run" / "metrics.json").exists():
        run.mkdir(exist_ok=True)
        first = _brief(run, preset, flags | dict(compile=False))
        second = first | dict(name="run", stride=_STRIDE)
        if preset in PAPER_PRESETS:
            first |= _TRAINING
            second |= dict(steps=_TRAINING["steps"], batch=_BATCH, curriculum=0)
        run_command(pretrain.pretrain, first)
        run_command(forecast.forecast, second)
    return run


def _gradients(
    preset: str, part: str, training: Settings, folder: Path, flags: Settings
) -> _Gradients:
    """Of a step of an encoder or of "stage 2", at the weights that `training` gave."""
    trained = _trained(preset, training, folder.parent)
    flags = _brief(folder, preset, flags) | dict(dropout=0.0)
    if part in MASKS:
        step = steps.pretraining(flags, part)
        saved = load_checkpoint(trained / f"{part}.pt", "encoder")
    else:
        for mask in MASKS:
            shutil.copy(trained / f"{mask}.pt", folder)
        _, step = steps.forecasting(flags | dict(batch=_BATCH, curriculum=0))
        saved = load_checkpoint(trained / "run" / "best.pt", "forecaster")
    step.model.load_state_dict(saved["weights"])
    return step.gradients()


def stored_error(preset: str, flags: Settings, folder: Path, scoring: Settings) -> float:
    """Run both commands on the device, once. Then score their best.pt as `scoring` says."""
    best = _trained(preset, flags, folder.parent) / "run" / "best.pt"
    saved = load_checkpoint(best, "forecaster")
    run = Run(scoring, saved)
    system = forecast.assemble(saved, run.machine)
    return score(forecast.forecast_pairs(system, run.timeline, run.test))["mae"]


def checks(flags: Settings) -> Iterator[tuple[str, Check]]:
    for preset in PAPER_PRESETS:
        for part in (*MASKS, "stage 2"):
            yield f"gradients, {preset}, {part}", partial(_gradients, preset, part, flags)
    for preset in ("small", "quick"):
        for mask in MASKS:
            yield f"stage 1, {preset}, {mask}", partial(pretraining_loss, preset, mask)
    yield f"stage 1, {_SEQUENCES:,} sequences", _loss_of_many_sequences
    for model in ("gwnet", *CLASSES):
        yield f"stage 2, {model}", partial(forecasting_loss, model)
    for preset in ("small", "full", "quick"):
        yield f"start to end, {preset}", partial(stored_error, preset, flags)


def _furthest(theirs: _Gradients, ours: _Gradients) -> tuple[float, str]:
    """The largest relative distance between one parameter's two gradients, and that parameter."""
    norms = torch.stack([gradient.norm() for gradient in theirs.values()])
    distances = torch.stack([(ours[name] - theirs[name]).norm() for name in theirs])
    kinds = ["matrix" if gradient.ndim > 1 else "vector" for gradient in theirs.values()]
    least = torch.tensor([_LEAST_NORM[kind] for kind in kinds]) * norms.norm()
    shares = distances / norms.maximum(least)
    furthest = int(shares.argmax())  # a NaN, if there is one
    return float(shares[furthest]), list(theirs)[furthest]


def compare(check: Check, flags: Settings, root: Path) -> tuple[bool, str]:
    settled_scaler = partial(torch.amp.GradScaler, init_scale=_LOSS_SCALE)
    try:
        with steps.quietly(), patch.object(torch.amp, "GradScaler", settled_scaler):
            theirs, ours = (check(Path(tempfile.mkdtemp(dir=root)), f) for f in (ON_CPU, flags))
    except Exception:  # whatever it is, it belongs in the report
        return False, "\n" + traceback.format_exc(limit=-3)
    if isinstance(theirs, dict):
        share, name = _furthest(theirs, ours)
        agrees = share < _GRADIENT_TOLERANCE[flags["dtype"]]
        return agrees, f"{share:12.1%} apart at most, in {name}"
    agrees = abs(ours - theirs) < TOLERANCE[flags["dtype"]] * abs(theirs)
    return agrees, f"{theirs:12.4f}{ours:12.4f}"


def main(argv: Sequence[str] | None = None) -> None:
    wanted = build(Device, parse_flags(argv, [Device], __doc__))
    machine = Machine(vars(wanted))
    cuda = machine.device.type == "cuda"
    flags = vars(wanted) | {"dtype": machine.dtype}
    card = torch.cuda.get_device_name(machine.device) if cuda else "no GPU"
    say(f"{platform.platform()}, Python {platform.python_version()}, torch {torch.__version__}")
    say(f"{card}, CUDA {torch.version.cuda}, {machine.dtype}, pieces of {machine.room:,} numbers")
    say(f"{'':36}{'CPU':>12}{wanted.device:>12}")
    failures = 0
    with tempfile.TemporaryDirectory() as root:
        for name, check in checks(flags):
            compiled = wanted.compile and name in _COMPILED
            agrees, figures = compare(check, flags | {"compile": compiled}, Path(root))
            failures += not agrees
            say(f"{'ok' if agrees else 'FAILED':8}{name:28}{figures}{' (compiled)' * compiled}")
    if cuda:
        say(f"peak memory {torch.cuda.max_memory_allocated(machine.device) / 1e9:.2f} GB")
    say(f"{failures} checks failed" if failures else "all agree")
    if failures:
        sys.exit(1)


if __name__ == "__main__":
    command(main)
