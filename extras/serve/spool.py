"""Forecasts written to disk as they are made: none is held in memory, and a stopped run goes on."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from harness.disk import naming
from harness.messages import say

FLOAT32_BYTES = 4
BYTES_AT_ONCE = 2**24


class Spool:
    """A file of one record for each window. Its name must hold a digest of all they depend on."""

    def __init__(self, path: Path, windows: Tensor, shape: tuple[int, ...]) -> None:
        self.path = path
        self.windows = windows
        self.shape = shape
        self.record_bytes = FLOAT32_BYTES * math.prod(shape)

    def fill(self, compute: Callable[[Tensor], Iterator[Tensor]]) -> None:
        """`compute` gives, piece by piece, the records of the windows that are still to do."""
        with naming(self.path), self.path.open("ab") as file:
            done = min(file.tell() // self.record_bytes, len(self.windows))
            file.truncate(done * self.record_bytes)  # a record may have been cut off
            if done:
                say(f"resuming after {done:,} of {len(self.windows):,} windows")
            if done < len(self.windows):
                for piece in compute(self.windows[done:]):
                    file.write(piece.float().numpy().tobytes())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Pieces of windows, (B,), with their records, (B, ...)."""
        with self.path.open("rb") as file:
            for now in self.windows.split(max(BYTES_AT_ONCE // self.record_bytes, 1)):
                records = np.fromfile(file, np.float32, len(now) * math.prod(self.shape))
                yield now, torch.from_numpy(records).view(len(now), *self.shape)
