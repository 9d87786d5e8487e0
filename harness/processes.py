"""The processes that torchrun starts. With one process, each function here does the plain thing."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from harness import RANK, WORLD
from harness.messages import progress

Result = TypeVar("Result")


def join_processes(device: torch.device) -> None:
    if WORLD > 1 and not dist.is_initialized():
        backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
        dist.init_process_group(backend, timeout=timedelta(hours=6))


def from_all(value: Any) -> list[Any]:
    """Every process's value, in the order of their ranks. It waits for all of them."""
    values = [value] * WORLD
    if WORLD > 1:
        dist.all_gather_object(values, value)
    return values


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


def agree_on(tensors: Iterable[Tensor]) -> None:
    """Give every process the first one's values."""
    if WORLD > 1:
        for tensor in tensors:
            dist.broadcast(tensor.detach(), 0)


def sum_gradients(model: nn.Module) -> None:
    """Add up the processes' gradients: once a step, however many pieces it had."""
    if WORLD == 1:
        return
    gradients = [weight.grad for weight in model.parameters() if weight.grad is not None]
    flat = torch.cat([gradient.flatten() for gradient in gradients])
    dist.all_reduce(flat)
    sizes = [gradient.numel() for gradient in gradients]
    for gradient, summed in zip(gradients, flat.split(sizes), strict=True):
        gradient.copy_(summed.view_as(gradient))


def shared_out(compute: Callable, pieces: Sequence[Any], label: str) -> Iterator[Tensor]:
    """Compute each piece once, on some process. All get every result, in order."""
    for first in progress(range(0, len(pieces), WORLD), label):
        if WORLD == 1:
            yield compute(pieces[first])
        else:
            mine = [compute(piece).cpu() for piece in pieces[first + RANK : first + RANK + 1]]
            for results in from_all(mine):
                yield from results
