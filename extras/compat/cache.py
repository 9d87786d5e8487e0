"""The released store of representations, for programs that call it. The stages use extras/trainer/cache.py."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data import RANK, digest
from extras.trainer.cache import WAIT, check_space, dump, make_room  # noqa: F401 (released here)
from extras.trainer.files import write
from extras.trainer.job import Job
from extras.trainer.locks import lock
from harness.devices import by_first


def stored(
    setup: Job, encoders: dict[str, Any], keep: int, compute: Callable[[str], Iterator[Tensor]]
) -> dict[str, Callable[[Tensor], Tensor]]:
    """Store compute(name) unless it is there. Each reader maps window numbers to (B, N, T'·D).

    A file is raw float16, and is named after the weights and the data, but not the code.
    """
    folder = Path(setup.run.out, "cache")
    windows = len(setup.train) + len(setup.val) + len(setup.test)
    data = setup.fingerprint, setup.data.input_len, windows, keep, setup.machine.precision

    def store(name: str, encoder: Any) -> Callable[[Tensor], Tensor]:
        shape = windows, encoder.task.sensors, min(keep, encoder.tokens) * encoder.cfg.dim
        size = 2 * math.prod(shape)
        weights = (weight.cpu().numpy() for weight in encoder.state_dict().values())
        path = folder / f"{name}-{digest(encoder.cfg, encoder.task, data, *weights)}.f16"
        if not by_first(lambda: path.exists() and path.stat().st_size == size):
            by_first(partial(make_room, folder, size, name))
            pieces = compute(name)
            for _ in pieces if RANK else ():  # a process that does not write computes its share
                pass
            write(path, partial(dump, pieces))
        table = partial(np.memmap, path, np.float16, "r", shape=shape)
        return lambda rows: torch.from_numpy(table()[rows.numpy()])

    with lock(folder / "files", WAIT):
        return {name: store(name, encoder) for name, encoder in encoders.items()}
