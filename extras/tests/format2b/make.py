"""How this folder was made: by the code of commit 0050d7a, on simulated readings. Never remake it.

cd extras/tests/format2b && PYTHONPATH=<a checkout of that commit>:../format2 python -P make.py

That commit writes format 2, as the one before it did. Its scripts have loops of their own.
"""

import contextlib
import json
import shutil
from pathlib import Path
from unittest.mock import patch

import make as earlier
import numpy as np
import torch

import data

COMMANDS = f"{earlier.COMMANDS} probe"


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
    for preset in ("small", "paper"):
        earlier.store_both_stages(preset)
    tuned = f"--batch 8 {earlier.OTHERS['finetuned']}"  # by the general trainer
    earlier.second("paper", f"--name finetuned {tuned}")
    with stopped_after(4):
        earlier.second("paper", f"--name finetuned-stopped {tuned}")
    for cache in Path().glob("*/cache"):
        shutil.rmtree(cache)
    for lock in Path().rglob(".*.lock"):
        lock.unlink()


if __name__ == "__main__":
    models = "gwnet", *earlier.PREDICTORS
    lists = {name: earlier.flags("forecast", "--model", name) for name in models}
    lists["pretrain"] = earlier.flags("pretrain")
    lists |= {f"extras.{name}": earlier.flags(f"extras.{name}") for name in COMMANDS.split()}
    Path("flags.json").write_text(json.dumps(lists, indent=1) + "\n")
    Path("names.txt").write_text("\n".join(earlier.names()) + "\n")
    earlier.stopped_after = stopped_after
    earlier.store_runs = store_runs
    earlier.make_runs(Path.cwd())
