"""Time this code beside the method computed as published, at the paper's model size and PEMS08's shape.

The readings are simulated: time does not depend on their values. Each case runs in a process of its own,
one after another, so that each has its own peak memory.
"""

import gc
import json
import math
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from data import UserError, say
from extras.measure import one_step, script_steps
from extras.measure.one_step import MASKS
from extras.trainer.files import write
from extras.trainer.flags import parse
from extras.trainer.machine import Machine, Run
from harness.arguments import build
from harness.devices import choose_device
from harness.disk import check_replaceable
from harness.messages import command
from model import position_encoding, transitions

Step = Callable[[], object]
STATUS = Path("/proc/self/status")
STEPS = ("pretrain_temporal", "pretrain_spatial", "encode", "forecast_epoch")
SQUARE = 2048  # the side of the matrix product that stands for the machine's peak
BATCH = 8  # windows in a forecasting step, as published. The other steps are timed on one window


@dataclass
class Bench:
    device: str = "auto"  # cpu, cuda or cuda:1
    json: str = ""  # write the figures to this file too
    repeats: int = 3  # timed steps after a warm-up; the fastest counts
    sensors: int = 170  # N
    history: int = 2016  # T_long
    overwrite: bool = False  # replace the --json file, even if this command did not write it


# ---- The baseline: the method as published -------------------------------------------------------------------------


class PlainAutoencoder(nn.Module):
    def __init__(self, spatial: bool, sensors: int, patches: int) -> None:
        super().__init__()
        self.spatial, self.embed, self.bridge, self.output = (
            spatial,
            nn.Linear(12, 96),
            nn.Linear(96, 96),
            nn.Linear(96, 12),
        )
        layer = nn.TransformerEncoderLayer(
            96, 4, 384, dropout=0.1, batch_first=True
        )  # batch_first: its fast path
        self.encoder, self.decoder = (
            nn.TransformerEncoder(layer, n, nn.LayerNorm(96)) for n in (4, 1)
        )
        self.mask_token = nn.Parameter(torch.zeros(96))
        self.position = nn.Buffer(
            position_encoding(torch.arange(patches)[None], torch.arange(sensors)[None], 96)
        )

    def rows(self, x: Tensor) -> Tensor:
        return (x.transpose(1, 2) if self.spatial else x).flatten(0, 1)

    def represent(self, x: Tensor) -> Tensor:  # (B, N, P, L) → (B, N, D)
        encoded = self.encoder(self.rows(self.embed(x) + self.position) * math.sqrt(96)).unflatten(
            0, (len(x), -1)
        )
        return encoded[:, -1] if self.spatial else encoded[:, :, -1]

    def forward(self, x: Tensor) -> Tensor:
        tokens, position = (
            self.rows(self.embed(x) + self.position),
            self.rows(self.position.expand(len(x), -1, -1, -1)),
        )
        order = torch.randperm(tokens.shape[1], device=x.device)
        hidden, visible = order.tensor_split([len(order) // 4])
        shown = self.bridge(self.encoder(tokens[:, visible] * math.sqrt(96))) + position[:, visible]
        decoded = self.decoder(
            torch.cat([shown, self.mask_token + position[:, hidden]], 1) * math.sqrt(96)
        )
        return F.l1_loss(self.output(decoded)[:, len(visible) :], self.rows(x)[:, hidden])


class PlainWaveNet(nn.Module):
    def __init__(self, graph: Tensor) -> None:
        super().__init__()
        dilations = (1, 2) * 4
        self.roads = nn.Buffer(transitions(graph).expand(2, -1, -1).clone())
        self.source, self.target = (
            nn.Parameter(torch.randn(len(graph), 10)),
            nn.Parameter(torch.randn(10, len(graph))),
        )
        self.start = nn.Conv2d(2, 32, 1)
        self.filters, self.gates = (
            nn.ModuleList(nn.Conv2d(32, 32, (1, 2), dilation=d) for d in dilations) for _ in "fg"
        )
        self.skips = nn.ModuleList(nn.Conv2d(32, 256, 1) for _ in dilations)
        self.mixes = nn.ModuleList(nn.Conv2d(7 * 32, 32, 1) for _ in dilations)
        self.norms = nn.ModuleList(nn.BatchNorm2d(32) for _ in dilations)
        self.mlps = nn.ModuleList(
            nn.Sequential(nn.Linear(96, 512), nn.ReLU(), nn.Linear(512, 256), nn.ReLU())
            for _ in "ts"
        )
        self.end = nn.Sequential(
            nn.ReLU(), nn.Conv2d(256, 512, 1), nn.ReLU(), nn.Conv2d(512, 12, 1)
        )

    def forward(
        self, x: Tensor, representations: list[Tensor]
    ) -> Tensor:  # (B, 2, N, T) → (B, H, N, 1)
        supports = [*self.roads, (self.source @ self.target).relu().softmax(1)]
        x, skip = self.start(F.pad(x, (1, 0))), x.new_zeros(1)
        for signal, gate, to_skip, mix, norm in zip(
            self.filters, self.gates, self.skips, self.mixes, self.norms, strict=True
        ):
            hops = [signal(x).tanh() * gate(x).sigmoid()]
            skip = to_skip(hops[0]) + skip[..., -hops[0].shape[-1] :]
            for support in supports:
                hops.append(torch.einsum("mn,bcnt->bcmt", support, hops[0]))
                hops.append(torch.einsum("mn,bcnt->bcmt", support, hops[-1]))
            x = norm(F.dropout(mix(torch.cat(hops, 1)), 0.3) + x[..., -hops[0].shape[-1] :])
        for mlp, representation in zip(self.mlps, representations, strict=True):
            skip = skip + mlp(representation).mT[..., None]
        return self.end(skip)


def road(sensors: int) -> Tensor:
    ring = torch.eye(sensors).roll(1, 0)
    return ring + ring.T


def descend(model: nn.Module, loss: Callable[[], Tensor]) -> Step:
    optimizer = torch.optim.Adam(model.parameters())
    return lambda: (optimizer.zero_grad(), loss().backward(), optimizer.step())


def baseline(name: str, bench: Bench, device: torch.device) -> Step:
    shape = bench.sensors, bench.history // 12
    x = torch.randn(BATCH, *shape, 12, device=device)
    encoders = [PlainAutoencoder(spatial, *shape).to(device) for spatial in (False, True)]
    if name.startswith("pretrain"):
        model = encoders[name == "pretrain_spatial"]
        return descend(model, lambda: model(x[:1]))

    @torch.no_grad()
    def encode(x: Tensor) -> list[Tensor]:  # a CPU is faster on one window at a time
        pieces = x.split(1 if x.is_cpu else BATCH)
        return [
            torch.cat([encoder.eval().represent(piece) for piece in pieces]) for encoder in encoders
        ]

    if name == "encode":
        return partial(encode, x[:1])
    net, inputs = (
        PlainWaveNet(road(bench.sensors)).to(device),
        torch.randn(BATCH, 2, bench.sensors, 12, device=device),
    )
    return descend(net, lambda: (net(inputs, encode(x))[..., 0] - inputs[:, 0].mT).abs().mean())


# ---- Ours: the steps that pretrain.py and forecast.py take ---------------------------------------------------------


def ours(name: str, bench: Bench, dtype: str, dropout: bool, folder: Path) -> Step:
    days = bench.history // 120 + 1  # enough for that history
    flags = one_step.simulated_flags(folder, bench.sensors, days)
    flags |= dict(preset="paper", device=bench.device, dtype=dtype)
    first = flags | dict(history=bench.history, dropout=0.1 * dropout, batch=1)
    if choose_device(bench.device).type == "cpu":  # a window's worth, in pieces that fit the cache
        tokens = bench.sensors * bench.history // 12
        piece = 2048 if dtype == "float32" else 4096
        first |= dict(tokens=tokens, accumulate=math.ceil(tokens / piece))
    if name.startswith("pretrain"):
        return script_steps._pretraining(first, name.removeprefix("pretrain_"))
    for mask in MASKS:
        script_steps._pretraining(first, mask)
    gc.collect()  # stage 1's data and models, which a user's stage 2 never holds
    second = flags | dict(dropout=0.3 * dropout, curriculum=0, batch=BATCH)
    return script_steps._encoding(second) if name == "encode" else script_steps._forecasting(second)


# ---- Measuring -----------------------------------------------------------------------------------------------------


def seconds(step: Step, repeats: int, device: torch.device) -> float:
    times: list[float] = []
    while (
        len(times) <= repeats or sum(times[1:]) < repeats
    ):  # the first is a warm-up; a short step runs more often
        begun = time.perf_counter()
        step()
        if device.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - begun)
    return min(times[1:])  # other work on the machine can only add to a step's time


def peak_memory(device: torch.device) -> float:
    """GB: of tensors on a GPU, or else of the whole process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated() / 1e9
    if STATUS.exists():  # on Linux, ru_maxrss would include the parent's peak
        return int(STATUS.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    try:
        import resource
    except ImportError:  # Windows
        return math.nan
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def operations(step: Step) -> int:
    """Floating-point operations in matrix products. The plain attention kernel is the one whose products are seen."""
    with (
        FlopCounterMode(display=False) as counter,
        nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH),
    ):
        step()
    return counter.get_total_flops()


def measure(name: str, bench: Bench, dtype: Any, dropout: bool, plain: bool) -> dict[str, float]:
    machine, windows = (
        Machine(Run(device=bench.device, dtype=dtype)),
        BATCH if name == STEPS[3] else 1,
    )
    with tempfile.TemporaryDirectory() as folder:
        step = (
            baseline(name, bench, machine.device)
            if plain
            else ours(name, bench, dtype, dropout, Path(folder))
        )
        time_a_step = seconds(step, 1 if plain and windows > 1 else bench.repeats, machine.device)
        result = {"seconds": time_a_step / windows, "memory_gb": peak_memory(machine.device)}
        if not plain:
            square = torch.randn(SQUARE, SQUARE, device=machine.device).to(getattr(torch, dtype))
            peak = 2 * SQUARE**3 / seconds(lambda: square @ square, 1, machine.device)
            result |= {
                "peak_gflops": peak / 1e9,
                "share_of_peak": operations(step) / time_a_step / peak,
            }
    return result


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def benchmark(argv: Sequence[str] | None = None, run: Callable[..., Any] = alone) -> None:
    bench = build(Bench, parse(argv, __doc__, [Bench], {}))
    if bench.history % 12 or bench.history < 48 or bench.sensors < 4:
        raise UserError(
            "the benchmark needs 4 sensors or more, and a --history of 4 or more patches of 12"
        )
    if bench.json:
        file = Path(bench.json)
        ours = file.is_file() and b'"cache_seconds"' in file.read_bytes()
        check_replaceable([file], [], bench.overwrite or ours)
    machine = Machine(Run(device=bench.device))
    fast = machine.precision
    cases = {"baseline": ("float32", True, True), "exact savings": ("float32", True, False)}
    if fast != "float32":
        cases[f"+ {fast}"] = fast, True, False
    else:
        say("this machine has no bfloat16 instructions, so that saving is not to be had")
    cases["+ no dropout"] = fast, False, False
    say(
        f"{'on ' + str(machine.device):36}{'ms a window':>12}{'ratio':>8}{'peak GB':>9}{'of matmul peak':>16}"
    )
    results: dict[str, dict[str, dict[str, float]]] = {name: {} for name in STEPS}
    for name, rows in results.items():
        for case, settings in cases.items():
            if name == "encode" and case == "+ no dropout":  # frozen encoders have none
                continue
            row = rows[case] = run(measure, name, bench, *settings)
            row["ratio"] = rows["baseline"]["seconds"] / row["seconds"]
            share = (
                f"{row['share_of_peak']:.0%} of {row['peak_gflops']:.0f} GFLOP/s"
                if "share_of_peak" in row
                else ""
            )
            figures = (
                f"{1e3 * row['seconds']:12.1f}{row['ratio']:8.1f}{row['memory_gb']:9.2f}  {share}"
            )
            say(f"{name:20}{case:16}{figures}")
    ratios = {name: list(rows.values())[-1]["ratio"] for name, rows in results.items()}
    cache = 17833 * list(results["encode"].values())[-1]["seconds"]
    say(
        f"the cache's one-off cost, at this rate for PEMS08's 17,833 windows: {cache / 60:.0f} minutes"
    )
    if bench.json:
        figures = json.dumps({"ratios": ratios, "cache_seconds": cache, "cases": results}, indent=1)
        write(Path(bench.json), lambda file: file.write(figures.encode()))


if __name__ == "__main__":
    command(benchmark)
