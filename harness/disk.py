"""Writing that loses nothing: whole files, never another's, and one run at a time."""

import errno
import glob
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import Any

from data import UserError
from harness import RANK
from harness.messages import say


def check_replaceable(paths: list[Path], inputs: list, allowed: Any, remedy: str = "") -> None:
    """The rule for all that a command writes: never an input, and no other file unless allowed."""
    for path in filter(Path.is_file, paths):
        if any(map(path.samefile, filter(os.path.exists, inputs))):
            raise UserError(f"this would replace {path}, which it reads: write to another place")
        if path.stat().st_size and not allowed:
            raise UserError(f"{path} exists: --overwrite replaces it{remedy}")


def write(path: Path, fill: Callable) -> None:
    """By the first process, for all."""
    if RANK == 0:
        write_whole(path, fill)


def write_whole(path: Path, fill: Callable) -> None:
    """Write under a temporary name, then rename: the earlier file stays whole until then."""
    target = path.resolve()  # a link stays a link
    temporary = target.with_name(f".{target.name}.{token_hex(4)}.tmp")
    try:
        with naming(path):
            for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
                leftover.unlink(missing_ok=True)  # of a process that was killed
            with temporary.open("wb") as file:
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(target, temporary)
            rename(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A write that fails says which file it was for."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        first: Any = error
        while not isinstance(first, OSError | None):  # torch.save wraps it in errors of its own
            first = first.__context__
        if first is None:
            raise
        cause = f"{first}: check the disk and the folder"
        if first.errno in (errno.ENOSPC, errno.EDQUOT):
            cause = "the disk is full, so make room"
        raise UserError(f"could not write {path}: {cause}") from None


def check_space(path: Path, needed: int, remedy: str) -> None:
    free = shutil.disk_usage(path if path.is_dir() else path.parent).free
    if needed > free:
        raise UserError(f"{path} needs {in_units(needed)}, and {in_units(free)} are free: {remedy}")


def in_units(count: int) -> str:
    units = {"GB": 1e9, "MB": 1e6, "kB": 1e3}
    unit = next((unit for unit, size in units.items() if count >= size), "kB")
    return f"{count / units[unit]:.1f} {unit}"


def write_text(path: Path, text: str) -> None:
    write(path, lambda file: file.write(text.encode()))


def rename(source: Path, target: Path) -> Any:
    """Windows refuses to replace a file that is open, in Excel or in a virus scanner."""
    for pause in (0, 0.1, 0.3, 0.6):
        time.sleep(pause)
        with suppress(PermissionError):
            return source.replace(target)
    raise UserError(f"could not replace {target}: it is protected, or open in another program")


def claim(path: Path) -> closing:
    """Keep other runs off `path`, until the result is closed or the process dies."""
    for file in filter(Path.is_file, path.parents):
        raise UserError(f"cannot write {path}: {file} is a file, and no folder. Name another place")
    with naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    holder = try_lock(path.with_name(f".{path.name}.lock"))
    if holder:
        return closing(holder)
    if can_lock(path.parent):
        raise UserError(f"cannot claim {path}: another run is writing it. Let that end")
    say(f"note: {path.parent} has no file locks: see that no other run writes {path.name}")
    return closing(sqlite3.connect(":memory:"))


def try_lock(file: Path) -> sqlite3.Connection | None:
    """SQLite's is the one lock that Python has on every system."""
    with suppress(sqlite3.Error):
        holder = sqlite3.connect(file, timeout=0)
        holder.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        return holder
    return None


def can_lock(folder: Path) -> bool:
    """SQLite reports a disk without locks as busy. But no one holds a file of a fresh name."""
    fresh = folder / f".{token_hex(4)}.lock"
    locked = bool(try_lock(fresh))
    fresh.unlink(missing_ok=True)
    return locked
