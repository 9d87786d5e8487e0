"""What the user sees: progress, and mistakes without a traceback."""

import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import torch.distributed as dist
from torch import nn

from data import BENCHMARKS, RANK, DataArgs, UserError, say

EXPLAINED = {  # words in one of torch's errors → the cause and the remedy
    "out of memory|can't allocate": "memory ran out: raise --accumulate; if encoding, --memory 1",
    "loading state_dict": "a checkpoint does not fit the model: it is damaged, or from other code",
    "C\\+\\+ compiler|triton|torch.compile": "torch cannot compile here: leave --compile out",
    "by peer": "this process lost another process, whose own message names the cause",
}

PUBLISHED_BY_STEP = {"METR-LA": {3: 2.62, 6: 2.99, 12: 3.40}}  # STD-MAE's MAE, where it has no mean


def size_of(model: nn.Module) -> int:
    return sum(weight.numel() for weight in model.parameters())


def progress(items: Sequence[Any], label: str) -> Iterator[Any]:
    """Show the time that a loop has left: in place on a terminal, else every half minute."""
    begun = shown = time.monotonic()
    terminal = sys.stdout.isatty()
    for done, item in enumerate(items, 1):
        yield item
        if RANK == 0 and time.monotonic() - shown > (0.5 if terminal else 30):
            shown = time.monotonic()
            left = round((shown - begun) / done * (len(items) - done))
            line = f"  {label}: {done}/{len(items)}, {left // 60}:{left % 60:02} left"
            print(line, end="\033[K\r" if terminal else "\n", flush=True)
    if terminal:
        print("\033[K", end="")


def print_scores(test: dict[str, Any], inertia: dict[str, Any], source: DataArgs) -> None:
    steps = enumerate(test["by_horizon"], 1)
    rows = {f"step {step}": scores for step, scores in steps if step in (3, 6, 12, source.horizon)}
    rows["average"] = test
    rows["historical inertia"] = inertia
    if as_published(source):
        rows["STD-MAE, published"] = BENCHMARKS[source.data].published
    title = "test, simulated data" if source.data == "demo" else "test"
    say(f"\n{title:20}      MAE     RMSE   MAPE %")
    for name, row in rows.items():
        if row:
            say(f"{name:20} {row['mae']:8.2f} {row['rmse']:8.2f} {row['mape']:8.2f}")
    if as_published(source):
        for step, mae in PUBLISHED_BY_STEP.get(source.data, {}).items():
            say(f"{f'published, step {step}':20} {mae:8.2f}")


def as_published(source: DataArgs) -> bool:
    """Whether this is a benchmark's own task, so that published figures compare."""
    task = source.input_len, source.horizon, source.split, source.marker
    return source.data in BENCHMARKS and task == (12, 12, "", 0) and source.channel in ("", "0")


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
        for words, explanation in EXPLAINED.items():
            if re.search(words, str(error)):
                stop(f"error: {explanation}\n({' '.join(str(error).split())[:200]})")
        raise
    if dist.is_initialized():
        dist.destroy_process_group()
