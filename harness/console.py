"""What the user sees: lines, progress, and a mistake as a short message."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch.distributed as dist
from torch import nn

from harness.ranks import RANK

PROJECT = Path(__file__).parents[1]
LOST_PEER = ("Connection closed by peer", "Connection reset by peer")


class UserError(ValueError):
    """A mistake of the user's: shown as its cause and remedy, without a traceback."""


def say(text: str) -> None:
    if RANK == 0:  # under torchrun, one process speaks for all
        encoding = sys.stdout.encoding or "utf-8"  # it may lack the letters of a sensor's id
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def announce(role: str, model: nn.Module) -> None:
    """Name the file that a model's code is in: for one that only adapts another, the other's."""
    written_as = getattr(model, "written_as", type(model))
    module = sys.modules[written_as.__module__]
    file = Path(module.__file__ or "")
    if file.is_relative_to(PROJECT):
        file = file.relative_to(PROJECT)
    count = sum(weight.numel() for weight in model.parameters())
    say(f"{role}: {written_as.__name__} of {file.as_posix()}, {count:,} parameters")


def progress(items: Sequence[Any], label: str) -> Iterator[Any]:
    """Show the time that a loop has left: in place on a terminal, else every half minute."""
    begun = shown = time.monotonic()
    terminal = sys.stdout.isatty()
    pause = 0.5 if terminal else 30
    for done, item in enumerate(items, 1):
        yield item
        if RANK == 0 and time.monotonic() - shown > pause:
            shown = time.monotonic()
            left = (shown - begun) / done * (len(items) - done)
            minutes, seconds = divmod(round(left), 60)
            line = f"  {label}: {done}/{len(items)}, {minutes}:{seconds:02} left"
            print(line, end="\033[K\r" if terminal else "\n", flush=True)
    if terminal:
        print("\033[K", end="")


def stop(message: str, status: int = 2) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


def command(stage: Callable[[], None]) -> None:
    """Run a stage from the command line, where a mistake is a message and not a traceback."""
    try:
        stage()
    except KeyboardInterrupt:
        stop("\nstopped: add --resume to the same command to go on", 130)
    except (UserError, OSError) as error:
        stop(f"error: {error}")
    except RuntimeError as error:
        if not any(words in str(error) for words in LOST_PEER):
            raise
        stop(f"error: process {RANK} lost another process, whose own message names the cause")
    if dist.is_initialized():
        dist.destroy_process_group()
