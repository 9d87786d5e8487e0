"""Two gloo processes on 127.0.0.1, started by torchrun, against one process."""

import json

import numpy as np
import pytest
import torch

import data
from extras.tests.support import ROOT, array_flags, metrics, python, same_weights, torchrun

SCRIPT = """
import json, sys, torch
from pathlib import Path
import torch.distributed as dist
import forecast, harness.store, pretrain
from harness import RANK, WORLD
from extras.tests.support import PAPERS, SLIM, TINY, stage1, stage2, stopped_in_epoch

out, flags = sys.argv[1], [*sys.argv[2:], "--device", "cpu", "--accumulate", 2]
pretrain.VALIDATION_BATCHES = 2
reduce, reductions = dist.all_reduce, []
dist.all_reduce = lambda tensor, **how: (reductions.append(1), reduce(tensor, **how))[1]
torch.cpu._is_avx512_bf16_supported = lambda: WORLD > 1 and RANK == 0  # unlike machines
clip, gradients, train = torch.nn.utils.clip_grad_norm_, [], torch.nn.BatchNorm1d.train

def spy(weights, limit):
    weights = list(weights)
    gradients.append(torch.cat([p.grad.flatten() for p in weights if p.grad is not None]))
    clip(weights, limit)

def counting(owner, name, size):
    function = getattr(owner, name)

    def counted(*arguments):
        result = function(*arguments)
        if not torch.is_grad_enabled():
            windows[name] += size(result)
        return result

    setattr(owner, name, counted)

windows = {"encode": 0, "get_batch": 0}  # those that this process encodes, and those it scores
counting(pretrain.Encoder, "encode", len)
counting(forecast, "get_batch", lambda batch: len(batch.inputs))
harness.store.FILE_BYTES = 4000  # several files
harness.devices.CPU_ROOM = 2**16  # and several pieces to score

torch.nn.utils.clip_grad_norm_ = spy
for name in ("unbroken", "resumed") if WORLD > 1 else ():
    run = [*flags, "--out", f"{out}-{name}", "--dropout", 0.1, "--resume"]
    for stage, more in (stage1, [*TINY, "--masks"]), (stage2, [*PAPERS, *SLIM, "--encoders"]):
        if name == "resumed":
            with stopped_in_epoch(2):
                stage(*run, *more, "temporal")
            dist.barrier()  # as a new start would
        stage(*run, *more, "temporal")

# With a rate of 0, batch norm frozen and no dropout, every step is comparable.
gradients, reductions, windows = [], [], dict.fromkeys(windows, 0)
torch.nn.BatchNorm1d.train = lambda self, mode=True: train(self, False)
run = [*flags, "--out", out, "--lr", 0]
stage1(*run, *TINY, "--tokens", 77)
stage2(*run, *PAPERS, *SLIM, "--batch", 7, "--name", "x")  # 7 splits unevenly
stage2(*run, *PAPERS, *SLIM, "--finetune", "--name", "tuned")
Path(f"{out}-counts{RANK}").write_text(json.dumps(windows | {"reductions": len(reductions)}))
torch.save(gradients, f"{out}-gradients{RANK}")
pretrain.command(lambda: None)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("distributed"), data.simulate(5, 3).values
    values[np.random.default_rng(0).random(values.shape) < 0.3] = (
        np.nan
    )  # so that the processes' counts differ
    flags = array_flags(folder, values)
    (script := folder / "script.py").write_text(SCRIPT)
    env = dict(cwd=folder, PYTHONPATH=str(ROOT))
    python(script, "one", *flags, **env, OMP_NUM_THREADS="1")
    (folder / "said").write_text(torchrun(script, "two", *flags, **env).stdout)
    return folder


def test_gradients_equal_one_processs(folder):
    one = torch.load(folder / "one-gradients0")
    assert len(one) == 24
    for rank in range(2):
        two = torch.load(folder / f"two-gradients{rank}")
        torch.testing.assert_close(two, one, rtol=1e-3, atol=1e-3)


def counts(folder, name):
    """One process's, and each of the two's."""
    files = ["one-counts0", "two-counts0", "two-counts1"]
    return [json.loads((folder / file).read_text())[name] for file in files]


def test_gradients_are_synchronised_once_a_step_of_several_pieces(folder):
    assert counts(folder, "reductions") == [0, 24, 24]


@pytest.mark.parametrize("work", ["encode", "get_batch"])
def test_the_processes_share_the_encoding_and_the_scoring(folder, work):
    alone, first, second = counts(folder, work)
    assert first + second == alone and min(first, second) > alone / 3


def test_scores_equal_one_processs_and_one_process_speaks(folder):
    runs = [folder / f"{count}" / "x" for count in ("one", "two")]
    for part in ("val", "test"):
        one, two = (metrics(run)[part]["mae"] for run in runs)
        assert two == pytest.approx(one, rel=1e-6)
    one, two = (np.load(run / "test.npz") for run in runs)
    np.testing.assert_array_equal(one["target"], two["target"])  # each window once, and in order
    np.testing.assert_allclose(one["prediction"], two["prediction"], rtol=1e-4, atol=1e-2)
    assert (folder / "said").read_text().count("saved in two/x") == 1
    one, two = (np.loadtxt(run / "log.steps.csv", delimiter=",", skiprows=1) for run in runs)
    np.testing.assert_allclose(one, two, rtol=1e-4)


def test_unlike_machines_agree_on_a_precision(folder):
    assert metrics(folder / "two/x")["config"]["dtype"] == "float32"


def test_resume(folder):
    for file in ("temporal.last.pt", "gwnet-temporal/last.pt"):
        runs = (folder / f"two-{name}" for name in ("unbroken", "resumed"))
        assert same_weights(*(run / file for run in runs))
