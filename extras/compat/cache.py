"""The released store of representations, for programs that call it. The stages use harness/cache.py."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from harness.cache import WAIT, check_space, dump
from harness.files import digest, write
from harness.job import Job
from harness.locks import lock
from harness.ranks import RANK, WORLD


def stored(
    setup: Job, encoders: dict[str, Any], keep: int, compute: Callable[[str], Iterator[Tensor]]
) -> dict[str, Callable[[Tensor], Tensor]]:
    """Store compute(name) for each encoder unless it is there, and return its reader: window numbers → (B, N, T'·D).

    A file is raw float16. It is named after the weights and the data, but not the code, and only once it is whole.
    """
    folder, windows = (
        Path(setup.run.out, "cache"),
        len(setup.train) + len(setup.val) + len(setup.test),
    )
    data = setup.fingerprint, setup.data.input_len, windows, keep, setup.machine.precision
    shapes, paths = {}, {}
    for name, encoder in encoders.items():
        shapes[name] = windows, encoder.task.sensors, min(keep, encoder.tokens) * encoder.cfg.dim
        weights = (weight.cpu().numpy() for weight in encoder.state_dict().values())
        paths[name] = folder / f"{name}-{digest(encoder.cfg, encoder.task, data, *weights)}.f16"
    sizes = {name: 2 * math.prod(shape) for name, shape in shapes.items()}

    def absent() -> list[str]:
        names = [
            [
                name
                for name, path in paths.items()
                if not path.exists() or path.stat().st_size != sizes[name]
            ]
        ]
        if WORLD > 1:  # all processes encode together, or none does
            dist.broadcast_object_list(names)
        return names[0]

    if absent():
        with lock(folder / "files", WAIT):
            for leftover in folder.glob(".*.tmp") if RANK == 0 else ():  # of a run that was killed
                leftover.unlink()
            wanted = absent()  # again: the run that we waited for may have made them
            check_space(folder, sum(sizes[name] for name in wanted))
            for name in wanted:
                pieces = compute(name)
                for _ in (
                    pieces if RANK else ()
                ):  # a process that does not write still computes its share
                    pass
                write(paths[name], partial(dump, pieces))

    def read(name: str, rows: Tensor) -> Tensor:
        # Mapped anew each time: the system keeps in memory what fits, and this process holds on to none of it.
        return torch.from_numpy(
            np.memmap(paths[name], np.float16, "r", shape=shapes[name])[rows.numpy()]
        )

    return {name: partial(read, name) for name in encoders}
