"""The frozen representations on disk, shared by every experiment of a run."""

import hashlib
import math
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from data import UserError
from model import Autoencoder
from pretrain import WORLD, lock, write

WAIT = 7 * 86400  # seconds to wait for another run that is building the same file


def key(encoder: Autoencoder, data: str, shape: tuple[int, ...]) -> str:
    """A digest of all that the representations depend on."""
    digest = hashlib.sha256(repr((encoder.mask, encoder.cfg, encoder.task, data, shape)).encode())
    for weight in encoder.state_dict().values():
        digest.update(weight.cpu().numpy().tobytes())
    return digest.hexdigest()[:20]


def check_space(folder: Path, shapes: Iterable[tuple[int, ...]]) -> None:
    needed, free = sum(2 * math.prod(shape) for shape in shapes), shutil.disk_usage(folder).free
    if needed > free:
        raise UserError(
            f"the cache of representations needs {needed / 1e9:.1f} GB in {folder}, which has {free / 1e9:.1f} GB free: "
            "make room, move the run to a larger disk, or use fewer or narrower encoders"
        )


def stored(
    folder: Path, encoders: dict[str, Autoencoder], data: str, rows: tuple[int, int, int], compute: Callable[[str], Iterable[Tensor]]
) -> Callable[[str, Tensor], Tensor]:
    """Store compute(name) for each encoder unless it is there, and return a reader: name, rows → (B, N, T'·D).

    `rows` is (windows, N, T'). A file is raw float16. It gets its name only once it is whole.
    """
    shapes = {name: (rows[0], rows[1], rows[2] * encoder.cfg.dim) for name, encoder in encoders.items()}
    paths = {name: folder / f"{name}-{key(encoders[name], data, shape)}.f16" for name, shape in shapes.items()}

    def absent(name: str) -> bool:
        answer = [not paths[name].exists() or paths[name].stat().st_size != 2 * math.prod(shapes[name])]
        if WORLD > 1:  # all processes encode together or not at all; this also makes them wait for the writer
            dist.broadcast_object_list(answer)
        return answer[0]

    def dump(file: BinaryIO, pieces: Iterable[Tensor]) -> None:
        for piece in pieces:
            file.write(piece.numpy().tobytes())

    with lock(folder / "files", WAIT):
        if WORLD == 1 or dist.get_rank() == 0:
            for leftover in folder.glob(".*.tmp"):  # of a killed run
                leftover.unlink()
        wanted = [name for name in encoders if absent(name)]
        check_space(folder, (shapes[name] for name in wanted))
        for name in wanted:
            pieces = iter(compute(name))
            write(paths[name], lambda file: dump(file, pieces))  # noqa: B023 (called at once)
            for _ in pieces:  # the processes that do not write still compute their share
                pass
        if WORLD > 1:
            dist.barrier()

    def read(name: str, index: Tensor) -> Tensor:
        # Mapped anew each time: the system keeps in memory what fits, and none of it counts against this process.
        return torch.from_numpy(np.memmap(paths[name], np.float16, "r", shape=shapes[name])[index.numpy()])

    return read
