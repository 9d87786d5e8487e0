"""The core's lock, for several processes, and with waiting."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from data import (
    UserError,  # noqa: F401 (released here)
    say,  # noqa: F401 (released here)
)
from harness.devices import by_first
from harness.disk import (
    Busy,  # noqa: F401 (released here)
    can_lock,  # noqa: F401 (released here)
    claim,  # noqa: F401 (released here)
    try_lock,  # noqa: F401 (released here)
)

POLL = 0.5  # seconds between tries: in Python, so that Ctrl-C is heard and no collective times out


def lock(path: Path, wait: float = 0) -> closing[sqlite3.Connection]:
    """Claim `path` until the result is closed, waiting up to `wait` seconds for another run."""
    held = []  # only by the first process
    deadline = time.monotonic() + wait

    def try_claim() -> bool:
        try:
            held.append(claim(path))
        except Busy:
            if time.monotonic() >= deadline:
                raise
        return bool(held)

    if not by_first(try_claim):
        say(f"waiting for another run that is writing in {path.parent}")
        while not by_first(try_claim):
            time.sleep(POLL)
    return held[0] if held else closing(sqlite3.connect(":memory:"))
