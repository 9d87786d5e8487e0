"""How this folder was made: by the code of commit 5efd167, on simulated readings. Never remake it.

cd extras/tests/format2 && PYTHONPATH=<a checkout of that commit> python make.py

The runs are in runs.tar.xz. A portable encoder's size is fixed, at a megabyte, so its matrices are
rounded coarsely as they are saved, which lets them compress. All that is expected of a run was
computed from its files as they are stored.
"""

import ast
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import os
import re
import runpy
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from harness.optimizer import Optimizer

import data
import forecast
import pretrain

ROOT = Path(data.__file__).parent
CORE = ("model", "data", "pretrain", "forecast")
COMMANDS = "ablate authors bench check_device plots recipe rivals scale"

DATA = "--data readings.npy --graph road.npy --interval 1h --start-time 2024-01-01"
BRIEF = "--epochs 2 --steps 3 --device cpu --dtype float32"
ENCODER = "--dim 8 --layers 1 --heads 2 --expand 3 --dropout 0 --history 48"
ENCODERS = {"small": ENCODER, "paper": ENCODER, "quick": "--tokens 256"}
GWNET = "--channels 2 --dilations 6 5 --skip-width 20 --end-width 20 --dropout 0"
STAEFORMER = "--model staeformer --dim 2 --adaptive-dim 2 --layers 1 --heads 2 --inner 5"
PREDICTORS = {
    "stid": "--model stid --dim 2 --layers 1",
    "lags": "--model lags --dim 2 --layers 1",
    "staeformer": STAEFORMER,
    "dcrnn": "--model dcrnn --units 2",
    "mtgnn": "--model mtgnn --channels 4 --layers 1 --skip-width 4 --end-width 4 --graph-dim 2",
    "step": f"--model step {GWNET} --graph-dim 2 --encoders tsformer",
}
OTHERS = {"mixed": f"{GWNET} --encoders mixed", "finetuned": f"{GWNET} --finetune"}
LARGE = 2000  # numbers in a tensor; only the portable encoders have more


# ---- Stored runs ---------------------------------------------------------------------------------


def first(out, preset, more=""):
    flags = f"{DATA} {BRIEF} {ENCODERS[preset]} --out {out} --preset {preset} {more}"
    pretrain.pretrain(flags.split())


def second(preset, more):
    forecast.forecast(f"{BRIEF} --out {preset} --preset {preset} --mlp-width 4 {more}".split())


@contextlib.contextmanager
def stopped_after(steps):
    allowed = iter(range(steps))
    step = Optimizer.step

    def step_or_stop(self):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        step(self)

    with patch.object(Optimizer, "step", step_or_stop), contextlib.suppress(KeyboardInterrupt):
        yield


def coarsen(thing):
    """Round large tensors away from 0, to a quarter of the power of two above their largest."""
    if isinstance(thing, dict):
        return {name: coarsen(value) for name, value in thing.items()}
    if isinstance(thing, list):
        return [coarsen(value) for value in thing]
    if isinstance(thing, torch.Tensor) and thing.numel() > LARGE and thing.any():
        grid = 2 ** thing.abs().max().log2().ceil() / 4
        rounded = torch.ceil if thing.min() >= 0 else torch.round  # Adam divides by its squares
        return rounded(thing / grid) * grid + 0.0
    return thing


def store_both_stages(preset):
    """Each run goes on from a copy of the one before, so it is what that one resumes to."""
    with stopped_after(4):  # in the temporal encoder's second epoch
        first(f"{preset}-early", preset)
    shutil.copytree(f"{preset}-early", f"{preset}-stopped")
    with stopped_after(3 + 4):  # in the spatial encoder's
        first(f"{preset}-stopped", preset, "--resume")
    shutil.copytree(f"{preset}-stopped", preset)
    first(preset, preset, "--resume")

    with stopped_after(4):
        second(preset, f"{GWNET} --name stopped")
    second(preset, GWNET)


def store_runs():
    series = data.simulate(3, 16)
    np.save("readings.npy", series.values[::12])
    np.save("road.npy", series.graph)
    for preset in ENCODERS:
        store_both_stages(preset)
    first("paper", "paper", "--masks mixed tsformer")
    for name, flags in (PREDICTORS | OTHERS).items():
        second("paper", f"--name {name} --batch 8 {flags}")
    with stopped_after(4):
        second("paper", f"--name finetuned-stopped --batch 8 {OTHERS['finetuned']}")
    second("quick", f"--name staeformer --encoders none {STAEFORMER}")
    with stopped_after(4):
        second("quick", f"--name staeformer-stopped --encoders none {STAEFORMER}")
    scored = "--score small/gwnet-temporal-spatial/best.pt --out small --name scored --level 80"
    forecast.forecast(f"{scored} --device cpu --dtype float32".split())

    for name in PREDICTORS:
        for file in ("last.pt", "log.csv", "test.npz"):
            Path("paper", name, file).unlink()
    for cache in Path().glob("*/cache"):
        shutil.rmtree(cache)
    for lock in Path().rglob(".*.lock"):
        lock.unlink()


def forecasts():
    recent = dict(data="readings.npy", start_time="2024-01-01", dtype="float32")
    bests = sorted(Path().glob("*/*/best.pt"))
    return {best.parent.as_posix(): forecast.predict(best, **recent).values for best in bests}


def ownerless(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def make_runs(here):
    save = torch.save
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        patch.object(os.path, "abspath", lambda path: path),  # no checkpoint names a folder
        patch.object(torch, "save", lambda saved, file: save(coarsen(saved), file)),
    ):
        store_runs()
        np.savez(here / "forecasts.npz", **forecasts())
        with tarfile.open(here / "runs.tar.xz", "w:xz", preset=9) as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path, filter=ownerless)


# ---- Names and flags -----------------------------------------------------------------------------


def arguments(function):
    """As in a `def`, but without annotations, and with a bare = for a default."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        words.append(stars + parameter.name + "=" * (parameter.default is not parameter.empty))
    return ", ".join(words)


def ours(thing):
    module = thing.__name__ if inspect.ismodule(thing) else thing.__module__
    return module.split(".")[0] in (*CORE, "harness", "extras")


def public(name, thing):
    """Lines for a constant, a function, or a class with its members, inherited ones too."""
    if inspect.isfunction(thing):
        yield f"{name}({arguments(thing)})"
    elif inspect.isclass(thing) and ours(thing) and not issubclass(thing, Exception):
        yield f"{name}({arguments(thing)})"
        members = [member for base in thing.__mro__ if ours(base) for member in vars(base)]
        if dataclasses.is_dataclass(thing):
            members += [field.name for field in dataclasses.fields(thing)]
        for member in dict.fromkeys(members):
            if member[0] != "_":
                yield from public(f"{name}.{member}", getattr(thing, member, None))
    elif name.endswith("PRESETS") and isinstance(thing, dict):
        yield f"{name}[{', '.join(thing)}]"
    else:
        yield name


def offered(module, source):
    """What a module defines, and what it imports for others. For the four files, that is all of ours."""
    core = module.__name__ in CORE
    for node in ast.parse(source).body:
        if hasattr(node, "name"):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            yield from (each.id for each in ast.walk(target) if isinstance(each, ast.Name))
        elif isinstance(node, ast.ImportFrom) and ours(importlib.import_module(node.module)):
            for_others = "F401" in source.splitlines()[node.lineno - 1] or "__all__" in vars(module)
            if core or for_others:
                yield from (alias.asname or alias.name for alias in node.names)
    if core:  # what its __getattr__ serves
        yield from (name for name in module.__all__ if name not in vars(module))


def names():
    for path in sorted(ROOT.rglob("*.py")):
        if "tests" in path.parts or path.stem in ("test_all", "__main__"):
            continue
        dotted = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        module = importlib.import_module(dotted)
        for name in dict.fromkeys(offered(module, path.read_text())):
            if name[0] != "_":
                yield from public(f"{dotted}:{name}", getattr(module, name))


def flags(module, *words):
    with (
        patch.object(sys, "argv", [module, *words, "--help"]),
        contextlib.redirect_stdout(io.StringIO()) as text,
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    return " ".join(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE))


if __name__ == "__main__":
    lists = {name: flags("forecast", "--model", name) for name in ("gwnet", *PREDICTORS)}
    lists["pretrain"] = flags("pretrain")
    lists |= {f"extras.{name}": flags(f"extras.{name}") for name in COMMANDS.split()}
    Path("flags.json").write_text(json.dumps(lists, indent=1) + "\n")
    Path("names.txt").write_text("\n".join(names()) + "\n")
    make_runs(Path.cwd())
