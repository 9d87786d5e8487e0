"""Holding back the reader's notes, where it would say the same thing twice."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from harness.messages import say


@contextmanager
def silently() -> Iterator[io.StringIO]:
    with redirect_stdout(io.StringIO()) as held:
        yield held


@contextmanager
def each_once() -> Iterator[None]:
    with silently() as held:
        yield
    for note in dict.fromkeys(held.getvalue().splitlines()):
        say(note)
