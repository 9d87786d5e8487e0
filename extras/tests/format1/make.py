"""How this folder was made: by the code of commit 46a868d, on simulated readings. Never remake it.

cd extras/tests/format1 && PYTHONPATH=<a checkout of that commit> python make.py
"""

import ast
import contextlib
import importlib
import inspect
import io
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np

import data
import forecast
import pretrain

ROOT = Path(data.__file__).parent
DATA = "--data readings.npy --graph road.npy --interval 1h --start-time 2024-01-01"
BRIEF = "--epochs 2 --steps 3 --device cpu --dtype float32"
ENCODER = "--dim 8 --layers 1 --heads 2 --expand 3 --dropout 0"
GWNET = "--channels 2 --dilations 6 5 --skip-width 20 --end-width 20 --dropout 0"
PREDICTORS = {
    "stid": "--dim 2 --layers 1",
    "lags": "--dim 2 --layers 1",
    "staeformer": "--dim 2 --adaptive-dim 2 --layers 1 --heads 2 --inner 4",
    "dcrnn": "--units 2",
    "mtgnn": "--channels 4 --layers 1 --skip-width 4 --end-width 4 --graph-dim 2",
    "step": f"{GWNET} --graph-dim 2 --encoders tsformer",
}


def first(out, preset, more=""):
    pretrain.pretrain(f"{DATA} {BRIEF} {ENCODER} --out {out} --preset {preset} {more}".split())


def second(out, preset, more=GWNET):
    forecast.forecast(f"{BRIEF} --out {out} --preset {preset} --mlp-width 4 {more}".split())


def stopped(stage, *arguments):
    """Stop a stage in its second epoch."""
    step = pretrain.Training.step

    def stop(self):
        if self.done == 4:
            raise KeyboardInterrupt
        step(self)

    pretrain.Training.step = stop
    with contextlib.suppress(KeyboardInterrupt):
        stage(*arguments)
    pretrain.Training.step = step


def store_runs():
    series = data.simulate(3, 16)
    np.save("readings.npy", series.values[::12])
    np.save("road.npy", series.graph)
    os.path.abspath = lambda path: path  # so that no checkpoint names a machine's folders
    for preset in ("quick", "paper"):
        first(preset, preset)
        second(preset, preset)
        stopped(first, f"{preset}-stopped", preset)
        stopped(second, preset, preset, f"{GWNET} --name stopped")
    first("paper", "paper", "--masks tsformer")
    for name, flags in PREDICTORS.items():
        second("paper", "paper", f"--model {name} --name {name} --encoders none --batch 8 {flags}")
        for file in ("last.pt", "log.csv", "test.npz"):
            Path("paper", name, file).unlink()
    expected = {}
    for best in sorted(Path().glob("*/*/best.pt")):
        result = forecast.predict(best, data="readings.npy", start_time="2024-01-01")
        expected[best.parent.as_posix()] = result.values
    np.savez("forecasts.npz", **expected)
    for cache in Path().glob("*/cache"):
        shutil.rmtree(cache)
    for lock in Path().rglob(".*.lock"):
        lock.unlink()


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    parameters = [p for p in parameters if p.kind != p.KEYWORD_ONLY]  # none is ours
    marks = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [marks.get(p.kind, "") + p.name + "=" * (p.default is not p.empty) for p in parameters]


def public(name, thing):
    """Lines for a constant, a function, or a class with its methods and inner classes."""
    if inspect.isfunction(thing):
        yield f"{name}({', '.join(arguments(thing))})"
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        yield f"{name}({', '.join(arguments(thing))})"
        for member, value in vars(thing).items():
            if member[0] != "_" and (inspect.isfunction(value) or inspect.isclass(value)):
                yield from public(f"{name}.{member}", value)
    else:
        yield name


def names():
    for path in sorted(ROOT.rglob("*.py")):
        if "tests" in path.parts or path.stem in ("test_all", "build_wheel"):
            continue
        dotted = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        module = importlib.import_module(dotted)
        for node in ast.parse(path.read_text()).body:
            found = [node.name] if hasattr(node, "name") else []
            if isinstance(node, ast.Assign | ast.AnnAssign):
                targets = node.targets[0] if isinstance(node, ast.Assign) else node.target
                found = [each.id for each in ast.walk(targets) if isinstance(each, ast.Name)]
            if isinstance(node, ast.ImportFrom) and "." not in dotted:  # the core's own imports
                found = [a.name for a in node.names if (ROOT / f"{node.module}.py").exists()]
            for name in found:
                if name[0] != "_":
                    yield from public(f"{dotted}:{name}", getattr(module, name))


def flags(stage, *words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        stage([*words, "--help"])
    return " ".join(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE))


if __name__ == "__main__":
    Path("names.txt").write_text("\n".join(names()) + "\n")
    lists = {name: flags(forecast.forecast, "--model", name) for name in ("gwnet", *PREDICTORS)}
    lists["pretrain"] = flags(pretrain.pretrain)
    Path("flags.json").write_text(json.dumps(lists, indent=1) + "\n")
    store_runs()
