"""Pictures that say which command drew them, so that it replaces its own and no one else's."""

import struct
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from harness.disk import check_replaceable, write


def is_signed(path: Path, signature: str, unsigned_width: int) -> bool:
    """Earlier releases did not sign: their pictures are matplotlib's, and so many pixels wide."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(512)
    unsigned = b"Software\0Matplotlib" in head and head[16:20] == struct.pack(">I", unsigned_width)
    return unsigned or b"Software\0" + signature.encode() in head


def save_figure(
    figure: Any, path: Path, dpi: int, signature: str, inputs: Iterable[str], overwrite: bool
) -> None:
    ours = is_signed(path, signature, int(figure.get_figwidth() * dpi))
    check_replaceable([path], list(inputs), overwrite or ours)
    write(path, partial(figure.savefig, format="png", dpi=dpi, metadata={"Software": signature}))
