"""The device, its precision, and how work is cut into pieces and shared among processes."""

import inspect
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from data import RANK, WORLD, UserError, released
from harness.arguments import RunArgs
from harness.devices import agree_on, autocast, choose_device, counter, from_all, start_processes
from harness.messages import progress

# `room` is how many numbers a piece's largest activation may hold. Training keeps many such.
BYTES_A_NUMBER = 256
CPU_ROOM = 3 * 2**18  # in float32: what stays in a CPU's cache
QUEUED_PIECES = 16  # a GPU gets this many pieces before we wait for their results


@dataclass
class Run(RunArgs):
    memory: float = 0.0  # GB that a piece of work may take; else from the GPU, or a CPU's cache
    inspect: bool = False  # train nothing: show how --data is read


class _OutOfMemory(UserError, torch.OutOfMemoryError):
    """Still torch's error, for a program that catches that."""


class Machine:
    def __init__(self, run: Run) -> None:
        self.device = choose_device(run.device)
        self.cuda = self.device.type == "cuda"
        self.compile = run.compile
        self.accumulate = run.accumulate
        # Unlike machines must agree on both, or they would cut and compute the work differently.
        self.precision = start_processes(self.device, run.dtype)
        self.room = min(from_all(self.own_room(run.memory)))
        self.autocast = partial(autocast, self.device, self.precision)

    def fastest_precision(self) -> str:
        return start_processes(self.device, "auto")

    def own_room(self, gigabytes: float) -> int:
        if gigabytes:
            return max(int(gigabytes * 1e9 / BYTES_A_NUMBER), 1)
        if self.cuda:
            return torch.cuda.get_device_properties(self.device).total_memory // BYTES_A_NUMBER
        return CPU_ROOM if self.precision == "float32" else 2 * CPU_ROOM

    @contextmanager
    def _in_pieces(self) -> Iterator[None]:
        """Around work whose pieces follow --memory, which is then the remedy if memory runs out."""
        try:
            yield
        except RuntimeError as error:
            ran_out = re.search("out of memory|can't allocate", str(error))
            if not ran_out or isinstance(error, _OutOfMemory):
                raise
            half = self.room * BYTES_A_NUMBER / 2e9
            remedy = f"give --memory {half:.2g} or less, which halves the pieces of work"
            detail = " ".join(str(error).split())[:200]
            raise _OutOfMemory(f"memory ran out: {remedy}\n({detail})") from None

    def fitting(self, footprint: int) -> int:
        """How many items of this size make one piece."""
        return max(self.room // footprint, 1)

    def scaled(self, count: int) -> int:
        """A count of items that suits a CPU, raised to suit this device."""
        return max(count, 1) * max(self.room // (2 * CPU_ROOM), 1)

    def pieces(self, inputs: tuple, weights: Tensor, footprint: int = 0) -> Iterator[tuple]:
        """This process's pieces of a step's rows, each with its share of the rows' `weights`.

        Tensors among the `inputs` are cut along their first axis. The rest goes to every piece.
        """
        rows = len(weights)
        needed = math.ceil(rows * footprint / self.room / WORLD)  # by each process
        count = WORLD * min(max(needed, self.accumulate), rows // WORLD)
        total = weights.sum().float().clamp(min=1e-12)
        for first in range(RANK, count, WORLD):
            mine = slice(first, None, count)
            piece = [x[mine] if isinstance(x, Tensor) else x for x in inputs]
            yield piece, weights[mine].sum() / total

    def piecewise(self, compute: Callable, inputs: tuple[Tensor, ...], footprint: int) -> Tensor:
        """compute(*inputs), a few rows at a time. For gradients, each piece is computed again."""
        if torch.is_grad_enabled():
            compute = partial(checkpoint, compute, use_reentrant=False)
        pieces = zip(*(x.split(self.fitting(footprint)) for x in inputs), strict=True)
        tracing = torch.compiler.is_compiling()  # torch 2.5 cannot trace our context
        with nullcontext() if tracing else self._in_pieces():
            return torch.cat([compute(*piece) for piece in pieces])

    def share(self, compute: Callable, items: Tensor, size: int, label: str) -> Iterator[Tensor]:
        """Compute each piece of `items` once, on some process. All get every result, in order."""
        pieces = items.split(size)
        at_once = WORLD * (QUEUED_PIECES if self.cuda else 1)
        for first in progress(range(0, len(pieces), at_once), label):
            group = pieces[first : first + at_once]
            with torch.no_grad(), self.autocast(), self._in_pieces():
                mine = [compute(piece) for piece in group[RANK::WORLD]]
            results = from_all([result.cpu() for result in mine])
            for n in range(len(group)):
                yield results[n % WORLD][n // WORLD]

    def sum_gradients(self, model: nn.Module) -> None:
        """Add up the processes' gradients: once a step, however many pieces it had."""
        if WORLD == 1:
            return
        gradients = [p.grad for p in model.parameters() if p.grad is not None]
        flat = torch.cat([gradient.flatten() for gradient in gradients])
        dist.all_reduce(flat)
        sizes = [gradient.numel() for gradient in gradients]
        for gradient, summed in zip(gradients, flat.split(sizes), strict=True):
            gradient.copy_(summed.view_as(gradient))

    def agree_on(self, tensors: Iterator[Tensor]) -> None:
        """Give every process the first one's values."""
        agree_on(tensors)

    def counter(self, count: int) -> int | Tensor:
        return counter(count, self.device, self.compile)

    def compiled(self, model: nn.Module) -> Callable:
        """The model as a training step calls it. Weights are saved from the bare one."""
        if not self.compile:
            return model
        try:
            net = torch.compile(model)
        except RuntimeError as error:
            raise cannot_compile(error) from None

        def call(*inputs: Any) -> Any:
            try:
                return net(*inputs)
            except torch._dynamo.exc.TorchDynamoException as error:
                raise cannot_compile(error) from None

        return call

    def wrap(self, model: nn.Module) -> Any:
        """For a loop that leaves the gradients to torch's DDP, which averages them."""
        if WORLD > 1:
            parallel = nn.parallel.DistributedDataParallel
            newer = "forward_sync_buffers" in inspect.signature(parallel).parameters
            options: Any = {"forward_sync_buffers" if newer else "broadcast_buffers": False}
            model = parallel(model, **options)
        return torch.compile(model) if self.compile else model


def cannot_compile(error: Exception) -> UserError:
    cause = str(error).strip().partition("\n")[0][:200]
    return UserError(f"torch cannot compile here ({cause}): leave --compile out")


__getattr__ = partial(released, __name__)
