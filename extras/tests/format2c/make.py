"""How this folder was made: by the code of commit cd9174c, on simulated readings. Never remake it.

cd extras/tests/format2c && PYTHONPATH=<a checkout of that commit> python -P make.py

That commit writes format 2. It has two trainers, and this stores runs of both.
"""

import contextlib
import importlib.util
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from extras.trainer import record
from harness.runs import code_version

import data
import pretrain
from extras.serve.predict import answer, understand

spec = importlib.util.spec_from_file_location("earlier", "../format2/make.py")
earlier = importlib.util.module_from_spec(spec)
spec.loader.exec_module(earlier)

OWN = """from dataclasses import dataclass

from torch import nn


class Net(nn.Module):
    @dataclass
    class Config:
        stride: int = 2  # named like a flag of forecast.py

    def __init__(self, task, cfg):
        super().__init__()
        self.width = 4
        self.stride = cfg.stride
        self.read = nn.Linear(task.input_len // cfg.stride, 4)
        self.output = nn.Linear(4, task.horizon)

    def hidden(self, batch):
        return self.read(batch.inputs[:, :: self.stride].mT)

    def head(self, state, batch):
        return self.output(state).mT
"""
GENERAL = {  # stage 2 of the general trainer, on the encoders of `small`
    "stid": "--model stid --dim 6 --layers 1 --optimizer muon --stride 2 --val-stride 3",
    "finetuned": f"{earlier.GWNET} --finetune",
    "tables": f"{earlier.GWNET} --embeddings --pairs 300 --patience 2",
    "own": "--model net.py:Net --stride 3",
}


@contextlib.contextmanager
def stopped_after(steps):
    allowed = iter(range(steps))
    clip = torch.nn.utils.clip_grad_norm_

    def clip_or_stop(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        clip(*arguments)

    with (
        patch.object(torch.nn.utils, "clip_grad_norm_", clip_or_stop),
        contextlib.suppress(KeyboardInterrupt),
    ):
        yield


def store_runs():
    series = data.simulate(3, 16)
    np.save("readings.npy", series.values[::12])
    np.save("road.npy", series.graph)
    Path("net.py").write_text(OWN)
    pretrain.PUZZLES = 2  # as in the tests
    for preset in ("small", "paper", "quick"):  # the last is the general trainer's
        earlier.store_both_stages(preset)
    for name, flags in GENERAL.items():
        earlier.second("small", f"--name {name} {flags}")
        with stopped_after(4):
            earlier.second("small", f"--name {name}-stopped {flags}")
    earlier.first("variants", "small", "--masks mixed tsformer")
    with stopped_after(4):
        earlier.first("variants-stopped", "small", "--masks mixed tsformer")
    for folder in [*Path().glob("*/cache"), *Path().glob("*/encoded"), Path("__pycache__")]:
        shutil.rmtree(folder, ignore_errors=True)
    for lock in Path().rglob(".*.lock"):
        lock.unlink()


def forecasts():
    recent = dict(data="readings.npy", start_time="2024-01-01", dtype="float32", model="net.py:Net")
    bests = sorted(Path().glob("*/*/best.pt"))
    return {best.parent.as_posix(): answer(understand(str(best), recent)).values for best in bests}


if __name__ == "__main__":
    earlier.stopped_after = stopped_after
    earlier.store_runs = store_runs
    earlier.forecasts = forecasts
    record._code_version = lambda _: code_version()  # that of net.py would name its folder
    earlier.make_runs(Path.cwd())
