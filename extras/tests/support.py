"""What the tests share."""

import contextlib
import io
import os
import re
import shutil
import socket
import subprocess
import sys

import pytest
import torch

import harness.messages
from test_all import (  # noqa: F401
    PAPERS,
    REAL,
    ROOT,
    SLIM,
    TINY,
    array_flags,
    metrics,
    needs_real_data,
    same_weights,
    stage1,
    stage2,
    stopped_in_epoch,
    weights,
    words,
)

BRIEF = ["--preset", "quick", "--epochs", "2", "--steps", "3"]
SMALL = [*PAPERS, "--dim", "32", "--tokens", "256"]
OLD_TORCH = torch.__version__ < "2.13"  # older than the one that stored the runs of format 1
CORE = ["model.py", "data.py", "pretrain.py", "forecast.py"]


def assert_trained_alike(first, second):
    """Two encoders' files, which may have been trained on different CPUs."""
    reached, wanted = weights(first), weights(second)
    # Softmax ignores the keys' bias. Its gradient is all rounding, which Adam scales to full steps.
    for state in (reached, wanted):
        for name in state:
            if name.endswith("key_value.bias"):
                _, state[name] = state[name].chunk(2)
    torch.testing.assert_close(reached, wanted, rtol=0, atol=5e-4)


def help_text(stage, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
        stage(*arguments, "--help")
    return text.getvalue()


def help_flags(stage, *arguments):
    return re.findall(r"^  (--[\w-]+)", help_text(stage, *arguments), re.MULTILINE)


def copy_core(folder):
    """A fork: the project without extras/."""
    shutil.copytree(
        ROOT / "harness", folder / "harness", ignore=shutil.ignore_patterns("__pycache__")
    )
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


def torchrun(*arguments, cwd, **env):
    """Two gloo processes on 127.0.0.1."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node", 2]
    launch += ["--master-addr", "127.0.0.1", "--master-port", port]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    env |= dict(GLOO_SOCKET_IFNAME=loopback, OMP_NUM_THREADS="1")
    return python(*launch, *arguments, cwd=cwd, **env)


def refusal(capsys, stage, *arguments):
    """The message of a command that must end as a user's mistake does."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        harness.messages.command(lambda: stage(*arguments))
    output = capsys.readouterr()
    assert stop.value.code == 2 and 1 <= len(output.err.splitlines()) <= 2, output.err
    assert "validation MAE" not in output.out
    return output.err


def example(name):
    """The block of the manual that defines this class."""
    pages = "".join(path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md")))
    blocks = re.findall(r"```python\n(.*?)```", pages, re.DOTALL)
    (block,) = [block for block in blocks if f"class {name}(" in block]
    return block
