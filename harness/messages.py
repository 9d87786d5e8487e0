"""What the user sees: progress, scores, and mistakes without a traceback."""

import errno
import math
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import torch.distributed as dist
from torch import nn

from data import BENCHMARKS, DataArgs, UserError
from harness import RANK, Settings

EXPLAINED = {  # words in one of torch's errors → the cause and the remedy
    "out of memory|can't allocate": "memory ran out: raise --accumulate, or take a smaller model",
    "loading state_dict": "a checkpoint does not fit the model: it is damaged, or from other code",
    "C\\+\\+ compiler|triton|torch.compile": "torch cannot compile here: leave --compile out",
    "by peer": "this process lost another process, whose own message names the cause",
}

PUBLISHED_BY_STEP = {"METR-LA": {3: 2.62, 6: 2.99, 12: 3.40}}  # STD-MAE's MAE, where it has no mean


def say(text: str) -> None:
    if RANK == 0:  # one process speaks for all
        encoding = sys.stdout.encoding or "utf-8"  # it may lack the letters of a sensor's id
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def figure(value: float, decimals: int = 2) -> str:
    """With so many decimals, or with more where three digits need them."""
    if value and math.isfinite(value):
        decimals = max(decimals, 2 - math.floor(math.log10(abs(value))))
    return f"{value:.{decimals}f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def described(model: nn.Module) -> str:
    size = sum(weight.numel() for weight in model.parameters())
    kind = next(base for base in type(model).__mro__ if base.__name__ != "Encoder")  # its adapter
    return f"{kind.__name__}, {counted(size, 'parameter')}"


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def progress(items: Sequence[Any], label: str, repeats: int = 0) -> Iterator[Any]:
    """Show the time that a loop has left: in place on a terminal, else every half minute.

    If the stage has so many `repeats` of this loop ahead of it, show its time too.
    """
    begun = shown = time.monotonic()
    terminal = sys.stdout.isatty()
    for done, item in enumerate(items, 1):
        yield item
        if RANK == 0 and time.monotonic() - shown > (0.5 if terminal else 30):
            shown = time.monotonic()
            pace = (shown - begun) / done
            left = pace * (len(items) - done)
            line = f"  {label}: {done}/{len(items)}, {clock(left)} left"
            if repeats:
                line += f", about {clock(left + pace * len(items) * repeats)} for the whole stage"
            print(line, end="\033[K\r" if terminal else "\n", flush=True)
    if terminal:
        print("\033[K", end="")


def shown_steps(horizon: int) -> list[int]:
    """The field's three steps; but of a longer horizon, its quarters."""
    if horizon > 12:
        return [horizon * quarter // 4 for quarter in range(1, 5)]
    return [step for step in (3, 6) if step < horizon] + [horizon]


def print_scores(test: Settings, inertia: Settings, source: DataArgs) -> None:
    rows = {f"step {step}": test["by_horizon"][step - 1] for step in shown_steps(source.horizon)}
    rows["average"] = test
    rows["historical inertia"] = inertia
    if as_published(source):
        rows["STD-MAE, published"] = BENCHMARKS[source.data].published
    title = "test, simulated data" if source.data == "demo" else "test"
    say(f"\n{title:20}      MAE     RMSE   MAPE %")
    for name, row in rows.items():
        if row:
            say(f"{name:20} {figure(row['mae']):>8} {figure(row['rmse']):>8} {row['mape']:8.2f}")
    if as_published(source):
        for step, mae in PUBLISHED_BY_STEP.get(source.data, {}).items():
            say(f"{f'published, step {step}':20} {mae:8.2f}")


def as_published(source: DataArgs) -> bool:
    """Whether this is a benchmark's own task, so that published figures compare."""
    task = source.input_len, source.horizon, source.split, source.marker, source.train_share
    return source.data in BENCHMARKS and task == (12, 12, "", 0, 1) and source.channel in ("", "0")


def stop(message: str, status: int = 2) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


def command(stage: Callable[[], None]) -> None:
    """Run a stage from the command line, where a mistake is a message and not a traceback."""
    try:
        stage()
    except KeyboardInterrupt:
        stop("\nstopped: add --resume to the same command to go on", 130)
    except UserError as error:
        stop(f"error: {error}")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            stop(f"error: the disk is full, at {error.filename or 'a write'}: make room")
        stop(f"error: {error}")
    except MemoryError as error:
        stop(f"error: memory ran out: take fewer sensors or steps\n({error})")
    except RuntimeError as error:
        for words, explanation in EXPLAINED.items():
            if re.search(words, str(error)):
                stop(f"error: {explanation}\n({' '.join(str(error).split())[:200]})")
        raise
    if dist.is_initialized():
        dist.destroy_process_group()
