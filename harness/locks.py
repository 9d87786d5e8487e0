"""The core's lock, for several processes, and with waiting."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from harness.console import UserError, say
from harness.ranks import by_first
from pretrain import can_lock, try_lock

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
