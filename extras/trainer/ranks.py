"""The processes that torchrun starts. Without torchrun there is one, and all this does nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

from data import RANK
from data import WORLD as WORLD
from harness.devices import from_all as from_all

Result = TypeVar("Result")


def by_first(action: Callable[[], Result]) -> Result:
    """Let the first process alone act, and give every process its result or its error.

    So only one looks at the disk: on NFS the others may see a new file a minute late.
    """
    if not dist.is_initialized():
        return action()
    outcome: list[Any] = [None, None]
    if RANK == 0:
        try:
            outcome[0] = action()
        except (ValueError, OSError) as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome)
    result, failure = outcome
    if failure is not None:
        raise failure
    return result
