"""Which files a command may replace, and replacing one so that nothing is lost."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from harness.console import UserError
from harness.files import rename


def check_replaceable(paths: Iterable[Path], inputs: Iterable[str | Path], allowed: bool) -> None:
    sources = [Path(name) for name in inputs if name and Path(name).exists()]
    for path in filter(Path.is_file, paths):
        if any(map(path.samefile, sources)):
            raise UserError(f"writing {path} would replace an input: name another file")
        if path.stat().st_size and not allowed:
            raise UserError(f"{path} exists: --overwrite replaces it, and another name keeps it")


def write(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    target = path.resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        rename(temporary, target)
    except OSError as error:
        remedy = "check the folder and the disk's space"
        raise UserError(f"could not write {path} ({error}): {remedy}") from None
    finally:
        temporary.unlink(missing_ok=True)
