"""What a frozen function gives for each window, computed once and kept on disk.

A file is never served to other code. Its name holds a fingerprint of the weights, the data and
the project's code that runs in the function; and it must agree with a few windows computed afresh,
which catches the rest: a constant, a constructor, another version of torch.
"""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

import forecast as script
from data import RANK, UserError, digest, say
from extras.trainer.job import Job
from extras.trainer.locks import lock
from extras.trainer.pretrained import weights_digest
from harness.devices import by_first
from harness.disk import write as write_alone
from harness.store import CodeThatRuns, Rows, check_space, filled

PROBES = 4  # windows that are computed afresh
WAIT = 7 * 86400  # seconds to wait for another run that is filling the same folder
NFS_DELAY = 120  # seconds for which another machine may not see a new file


class Cache:
    """compute(now) of a frozen `model`, for all the windows that a run reads more than once."""

    def __init__(
        self, name: str, model: Any, compute: Callable, size: int, job: Job, stage: Any
    ) -> None:
        machine = job.machine
        # The test split is read once a run. It is kept for later runs, unless the data is large.
        train = job.train[:: stage.stride]
        splits = (train, job.val) if stage.pairs else (train, job.val, job.test)
        self.windows = windows = torch.cat(splits)
        self.probed = windows[torch.linspace(0, len(windows) - 1, PROBES).long()]
        with torch.no_grad(), machine.autocast(), CodeThatRuns() as code:
            probes = [compute(now) for now in self.probed.split(1)]
        self.fresh = torch.cat(probes).cpu().numpy()
        self.shape = len(windows), *self.fresh.shape[1:]
        self.bytes = math.prod(self.shape) * self.fresh.itemsize
        exact = machine.precision == "float32" and not machine.cuda
        self.tolerance = 3e-3 if exact else 5e-2  # pieces of other sizes round differently

        sources = weights_digest(None, model.state_dict()), model.cfg, model.task, job.fingerprint
        key = digest(sources, windows.numpy(), self.shape, machine.precision, code.fingerprint())
        self.stem = Path(job.run.out, "cache", f"{name}-{key}")
        found = by_first(self.find)
        if found is None:
            with lock(self.stem.parent / "files", WAIT):
                # Look again: the run that we waited for may have made it.
                pieces = machine.share(compute, windows, size, f"encoding {name}")
                found = by_first(self.find) or self.fill(pieces, name)
        self.path: Path = found
        wait_until_seen(self.path)

    def find(self) -> Path | None:
        for path in sorted(self.stem.parent.glob(f"{self.stem.name}-*.raw")):
            if path.stat().st_size == self.bytes:
                stored = self.rows(path, self.probed)
                if np.allclose(stored, self.fresh, self.tolerance, self.tolerance, equal_nan=True):
                    return path
        return None

    def fill(self, pieces: Iterable[Tensor], name: str) -> Path:
        folder = self.stem.parent
        path = by_first(lambda: Path(f"{self.stem}-{digest(self.fresh)[:6]}.raw"))
        by_first(partial(make_room, folder, self.bytes, name))
        if RANK == 0:
            write_alone(path, partial(dump, pieces))
        for _ in pieces:  # a process that does not write still computes its share
            pass
        return by_first(lambda: path)  # by now it is whole

    def rows(self, path: Path, now: Tensor) -> np.ndarray:
        # Mapped anew each time: the system keeps what fits, and this process holds on to none.
        table = np.memmap(path, self.fresh.dtype, "r", shape=self.shape)
        return table[torch.searchsorted(self.windows, now.contiguous()).numpy()]

    def holds(self, now: Tensor) -> bool:
        return bool(np.isin(now.numpy(), self.windows.numpy()).all())

    def read(self, now: Tensor) -> Tensor:
        return torch.from_numpy(self.rows(self.path, now))


class ScriptsStore:
    """The same for model.py's own encoder, in RUN/encoded/: all predictors share forecast.py's."""

    def __init__(self, name: str, model: Any, job: Job, stage: Any) -> None:
        machine = job.machine
        experiment = SimpleNamespace(
            out=Path(job.run.out),
            fingerprint=job.fingerprint,
            device=machine.device,
            dtype=machine.precision,
            autocast=machine.autocast,
        )
        scaled = job.timeline.scaled(model.task.mean, model.task.std)
        compute = partial(script.represent, model, scaled, stage.keep)
        windows = torch.cat([job.train[:: stage.stride], job.val, job.test])
        self.store = filled(experiment, name, model, scaled, compute, windows)

    def holds(self, now: Tensor) -> bool:
        return not self.store.lacking(now)

    def read(self, now: Tensor) -> Tensor:
        return Rows(self.store, now)[:]


def make_room(folder: Path, needed: int, name: str) -> None:
    for leftover in folder.glob(".*.tmp"):  # of a run that was killed
        leftover.unlink()
    check_space(folder, needed)
    if any(folder.glob(f"{name}-*")):
        say(
            f"note: what {folder} holds of {name} is from other weights, data or code: encoding anew"
        )


def dump(pieces: Iterable[Tensor], file: BinaryIO) -> None:
    file.writelines(piece.numpy().tobytes() for piece in pieces)


def wait_until_seen(path: Path) -> None:
    deadline = time.monotonic() + NFS_DELAY
    while not path.exists():
        if time.monotonic() > deadline:
            raise UserError(f"process {RANK} cannot see {path}: all must share the run's folder")
        time.sleep(0.5)
