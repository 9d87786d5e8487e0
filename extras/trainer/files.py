"""The core's safe writing, for several processes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

from data import digest as digest
from data import released
from harness.devices import by_first
from harness.disk import rename as rename
from harness.disk import write as write_alone


def write(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """The first process writes. All wait for it, and all learn of a failure."""
    by_first(lambda: write_alone(path, fill))


__getattr__ = partial(released, __name__)
