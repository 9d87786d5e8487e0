"""Keeping other runs off a file. SQLite's lock is portable, and ends however its process dies."""

import sqlite3
import time
import uuid
from contextlib import closing
from pathlib import Path

from harness.console import UserError, say
from harness.ranks import by_first

POLL = 0.5  # seconds between tries: in Python, so that Ctrl-C is heard and no collective times out


def lock(path: Path, wait: float = 0) -> closing[sqlite3.Connection]:
    """Claim `path` until the result is closed, waiting up to `wait` seconds for another run."""
    held = [sqlite3.connect(":memory:")]  # all that the other processes ever hold
    deadline = time.monotonic() + wait

    def claim() -> bool:
        path.parent.mkdir(parents=True, exist_ok=True)
        holder = try_lock(path.with_name(f".{path.name}.lock"))
        if holder is not None:
            held.pop().close()
            held.append(holder)
            return True
        if not can_lock(path.parent):
            say(f"note: {path.parent} has no file locks: see that no other run writes {path.name}")
            return True
        if time.monotonic() >= deadline:
            raise UserError(f"cannot claim {path}: another run is writing it. Let that end")
        return False

    if not by_first(claim):
        say(f"waiting for another run that is writing in {path.parent}")
        while not by_first(claim):
            time.sleep(POLL)
    return closing(held[0])


def try_lock(file: Path) -> sqlite3.Connection | None:
    try:
        holder = sqlite3.connect(file, timeout=0)
    except sqlite3.Error as error:
        raise UserError(f"cannot claim {file} ({error}): check the folder's rights") from None
    try:
        holder.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error:
        holder.close()
        return None
    return holder


def can_lock(folder: Path) -> bool:
    """SQLite reports a disk without locks as busy. But no one holds a file of a fresh name."""
    fresh = folder / f".{uuid.uuid4().hex}.lock"
    holder = try_lock(fresh)
    if holder is not None:
        holder.close()
    fresh.unlink(missing_ok=True)
    return holder is not None
