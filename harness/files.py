"""Writing a file so that a crash, a full disk or another program loses nothing."""

import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from harness.console import UserError
from harness.ranks import by_first

RETRIES = (0.1, 0.3, 0.6)  # seconds to wait for a file that another program has open


def write(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """Write under a temporary name, then rename: the earlier file stays whole until then."""
    by_first(lambda: write_alone(path, fill))


def write_alone(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        rename(temporary, path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError
        remedy = "check the folder and the disk's space"
        raise UserError(f"could not write {path} ({error}): {remedy}") from None
    finally:
        temporary.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """Windows refuses to replace a file that is open, in Excel or in a virus scanner."""
    for pause in (0, *RETRIES):
        time.sleep(pause)
        try:
            source.replace(target)
        except PermissionError:
            continue
        return
    raise UserError(f"could not replace {target}: it is protected, or open in another program")


def digest(*parts: Any) -> str:
    """A short fingerprint of arrays and plain values."""
    whole = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            whole.update(hashlib.sha256(np.ravel(part).view(np.uint8).data).digest())
        else:
            whole.update(hashlib.sha256(repr(part).encode()).digest())
    return whole.hexdigest()[:16]
