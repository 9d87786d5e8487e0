"""An .npz file that is larger than memory."""

import shutil
import tempfile
import zipfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from torch import Tensor

from harness import RANK, Settings
from harness.disk import naming, write


class GrowingArrays(ExitStack):
    """The arrays of an .npz file, written piece by piece: none is ever whole in memory."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.scratch: dict[str, IO[bytes]] = {}
        self.headers: dict[str, Settings] = {}

    def append(self, **pieces: Tensor) -> None:
        """Lengthen each named array along its first axis."""
        if RANK:
            return
        for name, piece in pieces.items():
            array = piece.cpu().numpy()
            if name not in self.scratch:
                with naming(self.path):
                    self.scratch[name] = self.enter_context(self.scratch_file())
                shape = 0, *array.shape[1:]
                self.headers[name] = dict(descr=array.dtype.str, fortran_order=False, shape=shape)
            with naming(self.path):
                self.scratch[name].write(array.tobytes())
                self.scratch[name].flush()
            rows, *rest = self.headers[name]["shape"]
            self.headers[name]["shape"] = rows + len(array), *rest

    def __exit__(self, *error: Any) -> None:
        with suppress(OSError):  # a file on a full disk fails once more as it is closed
            super().__exit__(*error)

    def scratch_file(self) -> IO[bytes]:
        # The system's folder may be in memory.
        return tempfile.TemporaryFile(dir=self.path.parent)

    def save(self) -> None:
        write(self.path, self.pack)

    def pack(self, file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, scratch in self.scratch.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry, scratch:
                    np.lib.format.write_array_header_1_0(entry, self.headers[name])
                    scratch.seek(0)
                    shutil.copyfileobj(scratch, entry)
