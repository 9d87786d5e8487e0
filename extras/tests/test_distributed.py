"""Two gloo processes on 127.0.0.1, started by torchrun, against one process."""

import socket

import numpy as np
import pytest
import torch

import data
from extras.tests.support import ROOT, array_flags, metrics, python, same_weights

SCRIPT = """
import contextlib, sys, time, torch
from pathlib import Path
import torch.distributed as dist
from extras.tests.support import PAPERS, TINY, stage1, stage2
from harness.console import command
from harness.optimizer import Optimizer
from harness.ranks import RANK, WORLD

out, flags = sys.argv[1], [*sys.argv[2:], "--device", "cpu"]
step, gradients, stop_at = Optimizer.step, [], -1
reduce, reductions = dist.all_reduce, []
dist.all_reduce = lambda tensor: (reductions.append(1), reduce(tensor))
torch.cpu._is_avx512_bf16_supported = lambda: WORLD > 1 and RANK == 0  # unlike machines

def spy(self):
    if len(gradients) == stop_at:
        raise KeyboardInterrupt
    weights = self.parts[0].param_groups[0]["params"]
    gradients.append(torch.cat([p.grad.flatten() for p in weights if p.grad is not None]))
    step(self)

Optimizer.step = spy
if RANK:  # as on NFS: a file that this process once missed stays unseen for a moment
    exists, missed = Path.exists, {}

    def late(path):
        if path.suffix == ".raw":
            missed.setdefault(path, time.monotonic())
            return time.monotonic() > missed[path] + 0.2 and exists(path)
        assert path.suffix != ".pt", "only the first process looks for checkpoints"
        return exists(path)

    Path.exists = late

if WORLD > 1:  # a stop in the second epoch of each model, beside an unbroken run
    for name, stop in (("unbroken", -1), ("resumed", 4)):
        run = [*flags, "--out", f"{out}-{name}", "--dropout", 0.1, "--resume"]
        for stage, more in ((stage1, [*TINY, "--masks"]), (stage2, [*PAPERS, "--encoders"])):
            gradients, stop_at = [], stop
            with contextlib.suppress(KeyboardInterrupt):
                stage(*run, *more, "temporal")
            stop_at = -1
            stage(*run, *more, "temporal")

# With a rate of 0, batch norm frozen and no dropout, every step is comparable.
# A batch of 7 splits unevenly, and so little memory makes several pieces of each step.
gradients, reductions, train = [], [], torch.nn.BatchNorm1d.train
torch.nn.BatchNorm1d.train = lambda self, mode=True: train(self, False)
stage1(*flags, "--out", out, *TINY, "--lr", 0, "--tokens", 77, "--memory", 5e-5)
stage2(*flags, "--out", out, *PAPERS, "--lr", 0, "--batch", 7, "--name", "x")
stage2(*flags, "--out", out, *PAPERS, "--lr", 0, "--finetune", "--name", "tuned")
assert len(reductions) == (len(gradients) if WORLD > 1 else 0)  # once a step
torch.save(gradients, f"{out}-gradients{RANK}")
command(lambda: None)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("distributed"), data.simulate(5, 3).values
    values[np.random.default_rng(0).random(values.shape) < 0.3] = (
        np.nan
    )  # so that the processes' counts differ
    flags = array_flags(folder, values)
    (script := folder / "script.py").write_text(SCRIPT)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
    ]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    env = dict(cwd=folder, PYTHONPATH=str(ROOT), GLOO_SOCKET_IFNAME=loopback, OMP_NUM_THREADS="1")
    python(script, "one", *flags, **env)
    (folder / "said").write_text(python(*torchrun, script, "two", *flags, **env).stdout)
    return folder


def test_gradients_equal_one_processs(folder):
    one, *two = (
        torch.load(folder / name) for name in ("one-gradients0", "two-gradients0", "two-gradients1")
    )
    assert len(one) == 24
    for rank in two:
        torch.testing.assert_close(rank, one, rtol=1e-3, atol=1e-3)


def test_scores_equal_one_processs_and_one_process_speaks(folder):
    for part in ("val", "test"):
        assert metrics(folder / "two/x")[part]["mae"] == pytest.approx(
            metrics(folder / "one/x")[part]["mae"], rel=1e-6
        )
    one, two = (np.load(folder / name / "x/test.npz") for name in ("one", "two"))
    np.testing.assert_array_equal(one["target"], two["target"])  # each window once, and in order
    np.testing.assert_allclose(one["prediction"], two["prediction"], rtol=1e-4, atol=1e-2)
    assert (folder / "said").read_text().count("saved in two/x") == 1


def test_unlike_machines_agree_on_a_precision(folder):
    assert metrics(folder / "two/x")["config"]["dtype"] == "float32"


def test_resume(folder):
    for file in ("temporal.last.pt", "gwnet-temporal/last.pt"):
        assert same_weights(folder / "two-unbroken" / file, folder / "two-resumed" / file)
