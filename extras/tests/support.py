"""What the tests share."""

import contextlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import data
import forecast
import pretrain

ROOT = Path(__file__).resolve().parents[2]
REAL = Path(os.environ.get("STDMAE_TEST_DATA", ROOT.parent / "shared" / "data"))
needs_real_data = pytest.mark.skipif(
    not REAL.is_dir(), reason="the real data is absent: set STDMAE_TEST_DATA"
)
BRIEF = ["--preset", "quick", "--epochs", "2", "--steps", "3"]
SMALL = [*BRIEF, "--dim", "32", "--tokens", "256"]  # --dim selects the released encoder
PAPERS = ["--preset", "small", "--epochs", "2", "--steps", "3"]  # the paper's method, briefly
TINY = [*PAPERS, "--dim", "8", "--layers", "1", "--tokens", "256", "--history", "96"]  # its stage 1
TINY += ["--heads", "4", "--expand", "2"]
SLIM = ["--channels", "4", "--dilations", "6", "5", "--skip-width", "20", "--end-width", "20"]
SLIM += ["--mlp-width", "20", "--batch", "8"]  # a tiny stage 2
OLD_TORCH = torch.__version__ < "2.13"  # older than the one that stored the runs of format 1
CORE = ["model.py", "data.py", "pretrain.py", "forecast.py"]


def words(*arguments):
    return [str(argument) for argument in arguments]


def stage1(*arguments):
    pretrain.pretrain(words(*arguments))


def stage2(*arguments):
    forecast.forecast(words(*arguments))


def help_text(stage, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
        stage(*arguments, "--help")
    return text.getvalue()


def help_flags(stage, *arguments):
    return re.findall(r"^  (--[\w-]+)", help_text(stage, *arguments), re.MULTILINE)


def copy_core(folder):
    """A fork: the four files and harness/, without extras/."""
    shutil.copytree(ROOT / "harness", folder / "harness", ignore=shutil.ignore_patterns("__*__"))
    for name in CORE:
        shutil.copy(ROOT / name, folder)
    return folder


def python(*arguments, cwd, check=True, **env):
    """Run Python in a process of its own."""
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | env
    result = subprocess.run(
        [sys.executable, *words(*arguments)], cwd=cwd, env=env, capture_output=True, text=True
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def array_flags(folder, values=None, sensors=5, days=4):
    """Save simulated readings and their road graph, and return the flags of a run on them."""
    series = data.simulate(sensors, days)
    np.save(folder / "flow.npy", series.values if values is None else values)
    np.save(folder / "road.npy", series.graph)
    calendar = ["--interval", "5min", "--start-time", "2024-01-01"]
    return words(
        "--data",
        folder / "flow.npy",
        "--graph",
        folder / "road.npy",
        "--out",
        folder / "run",
        *calendar,
    )


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def weights(path):
    return torch.load(path, weights_only=True)["weights"]


def same_weights(first, second):
    first, second = weights(first), weights(second)
    return first.keys() == second.keys() and all(
        torch.equal(first[name], second[name]) for name in first
    )


def refusal(capsys, stage, *arguments):
    """The message of a command that must end as a user's mistake does."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        pretrain.command(lambda: stage(*arguments))
    output = capsys.readouterr()
    assert stop.value.code == 2 and 1 <= len(output.err.splitlines()) <= 2, output.err
    assert "validation MAE" not in output.out
    return output.err
