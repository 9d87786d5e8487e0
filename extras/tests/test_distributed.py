"""Two gloo processes on 127.0.0.1, started by torchrun, against one process."""

import json

import numpy as np
import pytest
import torch

import data
from extras.tests.support import ROOT, array_flags, metrics, python, same_weights, torchrun

SCRIPT = """
import json, sys, time, torch
from pathlib import Path
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
import forecast, harness.store, pretrain
from data import RANK, WORLD
from extras.tests.support import PAPERS, SLIM, TINY, stage1, stage2, stopped_in_epoch

out, flags = sys.argv[1], [*sys.argv[2:], "--device", "cpu"]
pretrain.PUZZLES = 2
reduce, reductions = dist.all_reduce, []
dist.all_reduce = lambda tensor, **how: (reductions.append(1), reduce(tensor, **how))[1]
torch.cpu._is_avx512_bf16_supported = lambda: WORLD > 1 and RANK == 0  # unlike machines
clip, gradients, train = torch.nn.utils.clip_grad_norm_, [], torch.nn.BatchNorm1d.train

def spy(weights, limit):
    weights = list(weights)
    gradients.append(torch.cat([p.grad.flatten() for p in weights if p.grad is not None]))
    clip(weights, limit)

class Counted(torch.nn.parallel.DistributedDataParallel):  # by itself, it reduces unseen in C++
    def __init__(self, model):
        super().__init__(model)
        self.register_comm_hook(None, allreduce_hook)

def counting(name, size):
    function = getattr(forecast, name)

    def counted(*arguments):
        result = function(*arguments)
        if not torch.is_grad_enabled() or name == "represent":
            windows[name] += size(result)
        return result

    setattr(forecast, name, counted)

windows = {"represent": 0, "get_batch": 0}  # those that this process encodes, and those it scores
counting("represent", len)
counting("get_batch", lambda batch: len(batch.inputs))
harness.store.FILE_BYTES = 4000  # several files to a split

def as_on_nfs():  # a file that this process once missed stays unseen for a moment
    exists, missed = Path.exists, {}

    def late(path):
        if path.suffix == ".raw":
            missed.setdefault(path, time.monotonic())
            return time.monotonic() > missed[path] + 0.2 and exists(path)
        assert path.suffix != ".pt", "only the first process looks for checkpoints"
        return exists(path)

    Path.exists = late

torch.nn.utils.clip_grad_norm_ = spy
# So little memory makes several pieces of each step.
for trainer, pieces in ("scripts", ["--accumulate", 2]), ("general", ["--memory", 5e-5]):
    if RANK and trainer == "general":
        as_on_nfs()
    torch.nn.BatchNorm1d.train = train
    for name in ("unbroken", "resumed") if WORLD > 1 else ():
        run = [*flags, *pieces, "--out", f"{out}-{trainer}-{name}", "--dropout", 0.1, "--resume"]
        run += ["--memory", 1] * (trainer == "general")
        for stage, more in (stage1, [*TINY, "--masks"]), (stage2, [*PAPERS, *SLIM, "--encoders"]):
            if name == "resumed":
                with stopped_in_epoch(2):
                    stage(*run, *more, "temporal")
                dist.barrier()  # as a new start would
            stage(*run, *more, "temporal")

    # With a rate of 0, batch norm frozen and no dropout, every step is comparable.
    gradients, reductions, windows = [], [], dict.fromkeys(windows, 0)
    torch.nn.parallel.DistributedDataParallel = Counted
    torch.nn.BatchNorm1d.train = lambda self, mode=True: train(self, False)
    run = [*flags, "--out", f"{out}-{trainer}", "--lr", 0]
    stage1(*run, *TINY, "--tokens", 77, *pieces)
    run += ["--memory", 1] if trainer == "general" else pieces
    stage2(*run, *PAPERS, *SLIM, "--batch", 7, "--name", "x")  # 7 splits unevenly
    if trainer == "general":
        stage2(*run, *PAPERS, *SLIM, "--finetune", "--name", "tuned")
    counts = windows | {"reductions": len(reductions)}
    Path(f"{out}-{trainer}-counts{RANK}").write_text(json.dumps(counts))
    torch.save(gradients, f"{out}-{trainer}-gradients{RANK}")
pretrain.command(lambda: None)
"""
trainers = pytest.mark.parametrize("trainer", ["scripts", "general"])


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


@trainers
def test_gradients_equal_one_processs(folder, trainer):
    one = torch.load(folder / f"one-{trainer}-gradients0")
    assert len(one) == {"scripts": 18, "general": 24}[trainer]
    for rank in range(2):
        two = torch.load(folder / f"two-{trainer}-gradients{rank}")
        torch.testing.assert_close(two, one, rtol=1e-3, atol=1e-3)


def counts(folder, trainer, name):
    """One process's, and each of the two's."""
    files = [f"one-{trainer}-counts0", f"two-{trainer}-counts0", f"two-{trainer}-counts1"]
    return [json.loads((folder / file).read_text())[name] for file in files]


@pytest.mark.parametrize("trainer, steps", [("scripts", 18), ("general", 24)])
def test_gradients_are_synchronised_once_a_step_of_several_pieces(folder, trainer, steps):
    assert counts(folder, trainer, "reductions") == [0, steps, steps]


@pytest.mark.parametrize("work, probes", [("represent", 6), ("get_batch", 0)])
def test_the_scripts_processes_share_the_encoding_and_the_scoring(folder, work, probes):
    alone, first, second = counts(folder, "scripts", work)
    assert (
        first + second == alone + probes
    )  # each probes the store, for two encoders × three splits
    assert min(first, second) > alone / 3


@trainers
def test_scores_equal_one_processs_and_one_process_speaks(folder, trainer):
    runs = [folder / f"{count}-{trainer}" / "x" for count in ("one", "two")]
    for part in ("val", "test"):
        one, two = (metrics(run)[part]["mae"] for run in runs)
        assert two == pytest.approx(one, rel=1e-6)
    one, two = (np.load(run / "test.npz") for run in runs)
    np.testing.assert_array_equal(one["target"], two["target"])  # each window once, and in order
    np.testing.assert_allclose(one["prediction"], two["prediction"], rtol=1e-4, atol=1e-2)
    assert (folder / "said").read_text().count(f"saved in two-{trainer}/x") == 1
    one, two = (np.loadtxt(run / "log.steps.csv", delimiter=",", skiprows=1) for run in runs)
    np.testing.assert_allclose(one, two, rtol=1e-4)


@trainers
def test_unlike_machines_agree_on_a_precision(folder, trainer):
    assert metrics(folder / f"two-{trainer}/x")["config"]["dtype"] == "float32"


@trainers
def test_resume(folder, trainer):
    for file in ("temporal.last.pt", "gwnet-temporal/last.pt"):
        runs = (folder / f"two-{trainer}-{name}" for name in ("unbroken", "resumed"))
        assert same_weights(*(run / file for run in runs))
