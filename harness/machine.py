"""The device, its precision, and how work is cut into pieces and shared among processes."""

import inspect
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from harness.console import UserError, progress
from harness.ranks import RANK, WORLD, from_all

# `room` is how many numbers a piece's largest activation may hold. Training keeps many such.
BYTES_A_NUMBER = 256
CPU_ROOM = 3 * 2**18  # in float32: what stays in a CPU's cache
LARGE_BLOCK = 12 * 2**20  # bytes
QUEUED_PIECES = 16  # a GPU gets this many pieces before we wait for their results
PATIENCE = timedelta(hours=6)  # for the other processes: the first may be writing a large file


@dataclass
class Run:
    out: str = ""  # the run's folder; else runs/<data name>
    preset: Literal["auto", "small", "paper", "quick", "cpu"] = "auto"  # see the README
    seed: int = 0  # the same seed gives the same result
    device: str = "auto"  # cpu, cuda or cuda:1; auto takes a CUDA GPU if there is one
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"  # auto: the fastest here
    compile: bool = False  # use torch.compile
    resume: bool = False  # go on with a stopped run, under its own settings
    overwrite: bool = False  # replace an earlier run; with --resume, only one with other settings
    memory: float = 0.0  # GB that a piece of work may take; else from the GPU, or a CPU's cache
    inspect: bool = False  # train nothing: show how --data is read


class Machine:
    def __init__(self, run: Run) -> None:
        self.device = choose_device(run.device)
        self.cuda = self.device.type == "cuda"
        self.compile = run.compile
        if self.cuda:
            torch.cuda.set_device(self.device)
            torch.set_float32_matmul_precision("high")  # TF32
        else:
            # Once glibc has freed a large block it keeps smaller ones for reuse. Otherwise it
            # returns each piece's memory to the system, and the next piece has to fault it in.
            torch.empty(LARGE_BLOCK, dtype=torch.uint8)
        if WORLD > 1 and not dist.is_initialized():
            backend = "nccl" if self.cuda and dist.is_nccl_available() else "gloo"
            dist.init_process_group(backend, timeout=PATIENCE)

        # Unlike machines must agree on both, or they would cut and compute the work differently.
        self.precision = self.fastest_precision() if run.dtype == "auto" else run.dtype
        self.room = min(from_all(self.own_room(run.memory)))
        dtype = getattr(torch, self.precision)
        self.autocast = partial(torch.autocast, self.device.type, dtype, dtype != torch.float32)

    def fastest_precision(self) -> str:
        """Without the instructions for it, bfloat16 is emulated and far slower."""
        if self.cuda:
            native = torch.cuda.is_bf16_supported(including_emulation=False)
        else:
            native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
        if all(from_all(native)):
            return "bfloat16"
        return "float16" if all(from_all(self.cuda)) else "float32"

    def own_room(self, gigabytes: float) -> int:
        if gigabytes:
            return max(int(gigabytes * 1e9 / BYTES_A_NUMBER), 1)
        if self.cuda:
            return torch.cuda.get_device_properties(self.device).total_memory // BYTES_A_NUMBER
        return CPU_ROOM if self.precision == "float32" else 2 * CPU_ROOM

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
        count = WORLD * min(max(needed, 1), rows // WORLD)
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
        return torch.cat([compute(*piece) for piece in pieces])

    def share(self, compute: Callable, items: Tensor, size: int, label: str) -> Iterator[Tensor]:
        """Compute each piece of `items` once, on some process. All get every result, in order."""
        pieces = items.split(size)
        at_once = WORLD * (QUEUED_PIECES if self.cuda else 1)
        for first in progress(range(0, len(pieces), at_once), label):
            group = pieces[first : first + at_once]
            with torch.no_grad(), self.autocast():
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
        if WORLD > 1:
            for tensor in tensors:
                dist.broadcast(tensor.detach(), 0)

    def counter(self, count: int) -> int | Tensor:
        """A number that changes at every step. As an int, it would be compiled in each time."""
        return torch.full((), count, device=self.device) if self.compile else count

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


def choose_device(wanted: str) -> torch.device:
    if wanted == "auto" and not torch.cuda.is_available():
        return torch.device("cpu")
    if wanted.startswith("cuda:") and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > 1:
        remedy = "write --device cuda, and choose GPUs with CUDA_VISIBLE_DEVICES"
        raise UserError(f"--device {wanted} would give every process the same GPU: {remedy}")
    name = wanted
    if wanted in ("auto", "cuda"):
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    found = ["cpu", *(f"cuda:{n}" for n in range(torch.cuda.device_count()))]
    if name not in found:
        have = f"only the CPU and CUDA are supported, and of those there is {', '.join(found)}"
        raise UserError(f"--device {wanted} is not available: {have}")
    return torch.device(name)
