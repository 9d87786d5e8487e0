"""Time this code beside the method computed as published, at the paper's model size and PEMS08's shape.

Then time the steps of --preset full.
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
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import pretrain
from data import UserError
from extras.measure import steps
from extras.measure.plain import PlainAutoencoder, PlainWaveNet
from harness.arguments import build, parse_flags
from harness.devices import Machine, choose_device
from harness.disk import check_replaceable, write
from harness.messages import command, say

Step = Callable[[], object]
STATUS = Path("/proc/self/status")
STEPS = ("pretrain_temporal", "pretrain_spatial", "encode", "forecast_epoch")
_FULL_STEPS = ("full_temporal", "full_spatial", "full_forecast")  # its encoding is the paper's
SQUARE = 2048  # the side of the matrix product that stands for the machine's peak
BATCH = 8  # windows in a forecasting step, as published. A CPU's other steps are of one window
# A GPU needs more work at once, or the launches and the wait at the end are all that is timed.
_GPU_SQUARE = 8192
_GPU_WINDOWS = dict(zip(STEPS, (4, 4, 64, 32), strict=True))  # as --preset paper has on PEMS08
_GPU_QUEUE = 20  # training steps or products between two waits

_Row = dict[str, float]


@dataclass
class Bench:
    device: str = "auto"  # cpu, cuda or cuda:1
    json: str = ""  # write the figures to this file too
    repeats: int = 3  # timed steps after a warm-up; the fastest counts
    sensors: int = 170  # N
    history: int = 2016  # T_long
    overwrite: bool = False  # replace the --json file, even if this command did not write it
    compile: bool = False  # add a row with torch.compile to each training step


def _windows(name: str, device: torch.device) -> int:
    """In one of the STEPS."""
    if device.type == "cuda":
        return _GPU_WINDOWS[name]
    return BATCH if name == "forecast_epoch" else 1


def _queued(device: torch.device) -> int:
    return _GPU_QUEUE if device.type == "cuda" else 1


# ---- The baseline: the method as published -------------------------------------------------------------------------


def road(sensors: int) -> Tensor:
    ring = torch.eye(sensors).roll(1, 0)
    return ring + ring.T


def descend(model: nn.Module, loss: Callable[[], Tensor]) -> Step:
    optimizer = torch.optim.Adam(model.parameters())
    return lambda: (optimizer.zero_grad(), loss().backward(), optimizer.step())


def baseline(name: str, bench: Bench, device: torch.device) -> Step:
    shape = bench.sensors, bench.history // 12
    x = torch.randn(_windows(name, device), *shape, 12, device=device)
    encoders = [PlainAutoencoder(spatial, *shape).to(device) for spatial in (False, True)]
    if name.startswith("pretrain"):
        model = encoders[name == "pretrain_spatial"]
        return descend(model, lambda: model(x))

    @torch.no_grad()
    def encode(x: Tensor) -> list[Tensor]:  # a CPU is faster on one window at a time
        pieces = x.split(1 if x.is_cpu else BATCH)
        return [
            torch.cat([encoder.eval().represent(piece) for piece in pieces]) for encoder in encoders
        ]

    if name == "encode":
        return partial(encode, x)
    net = PlainWaveNet(road(bench.sensors)).to(device)
    inputs = torch.randn(len(x), 2, bench.sensors, 12, device=device)
    return descend(net, lambda: (net(inputs, encode(x))[..., 0] - inputs[:, 0].mT).abs().mean())


# ---- Ours: the steps that pretrain.py and forecast.py take ---------------------------------------------------------


def ours(name: str, bench: Bench, dtype: str, dropout: bool, folder: Path) -> Step:
    """On a GPU, each call queues several steps of training."""
    device = choose_device(bench.device)
    days = bench.history // 120 + 1  # enough for that history
    flags = steps.simulated_flags(folder, bench.sensors, days)
    flags |= dict(device=bench.device, dtype=dtype, compile=bench.compile)
    first = flags | dict(preset="full", history=bench.history)
    second = flags | dict(preset="full")
    if name in STEPS:
        windows = _windows(name, device)
        first |= dict(preset="paper", dropout=0.1 * dropout, batch=windows)
        second |= dict(preset="paper", dropout=0.3 * dropout, batch=windows, curriculum=0)
        if device.type == "cpu":  # a window's worth, in pieces that fit the cache
            first |= dict(tokens=bench.sensors * bench.history // 12)
    axis = name.partition("_")[2]
    if axis in ("temporal", "spatial"):
        return steps.pretraining(first, axis, _queued(device))
    steps.run_command(pretrain.pretrain, first | {"epochs": 0})
    gc.collect()  # stage 1's data and models, which a user's stage 2 never holds
    if name == "encode":
        return steps.encoding(second, windows)
    return steps.forecasting(second, _queued(device))[1]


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
        patch.object(torch, "compile", lambda net: net),  # compiled products are not seen
    ):
        step()
    return counter.get_total_flops()


def _peak(dtype: str, device: torch.device) -> float:
    """Floating-point operations a second, of the fastest large matrix product that torch has here."""
    side = _GPU_SQUARE if device.type == "cuda" else SQUARE
    square = torch.randn(side, side, device=device).to(getattr(torch, dtype))
    products: list[Callable] = [partial(torch.mm, square, square)]
    if device.type == "cpu" and dtype == "float32" and torch.backends.mkldnn.is_available():
        by_onednn = square.to_mkldnn()  # on some CPUs it is twice as fast as torch's default, MKL
        products.append(partial(nn.functional.linear, by_onednn, by_onednn))

    def rate(product: Callable) -> float:
        def multiply() -> None:
            for _ in range(_queued(device)):
                product()

        return _queued(device) * 2 * side**3 / seconds(multiply, 1, device)

    return max(map(rate, products))


def measure(name: str, bench: Bench, dtype: Any, dropout: bool, plain: bool) -> _Row:
    """Its seconds are those of a window, but for `full` those of a step."""
    device = Machine(dict(device=bench.device)).device
    windows = _windows(name, device) if name in STEPS else 1
    count = 1 if plain or name == "encode" else _queued(device)  # in each call
    with tempfile.TemporaryDirectory() as folder:
        if plain:
            step = baseline(name, bench, device)
        else:
            step = ours(name, bench, dtype, dropout, Path(folder))
        time_a_call = seconds(step, 1 if plain and windows > 1 else bench.repeats, device)
        row = {"seconds": time_a_call / count / windows, "memory_gb": peak_memory(device)}
        if not plain:
            peak = _peak(dtype, device)
            row["peak_gflops"] = peak / 1e9
            row["share_of_peak"] = operations(step) / time_a_call / peak
    return row


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _cases(name: str, bench: Bench, fast: str) -> dict[str, tuple[Bench, str, bool, bool]]:
    """A step's rows, as arguments of `measure`. Each adds a saving to the one before it."""
    eager = replace(bench, compile=False)
    dropout = name in STEPS  # `full` has none
    if name in STEPS:
        cases = {"baseline": (eager, "float32", True, True)}
        cases["exact savings"] = eager, "float32", True, False
    else:
        cases = {"float32": (eager, "float32", False, False)}
    if fast != "float32":
        cases[f"+ {fast}"] = eager, fast, dropout, False
    if name == "encode":  # frozen encoders have no dropout, and are not compiled
        return cases
    if dropout:
        cases["+ no dropout"] = eager, fast, False, False
    if bench.compile:
        cases["+ compile"] = bench, fast, False, False
    return cases


def _table(names: Sequence[str], bench: Bench, fast: str, run: Callable) -> dict[str, dict]:
    """Measure each case of these steps, and print its row."""
    results: dict[str, dict[str, _Row]] = {name: {} for name in names}
    for name, rows in results.items():
        for case, settings in _cases(name, bench, fast).items():
            row = rows[case] = run(measure, name, *settings)
            ratio = share = ""
            if "baseline" in rows:
                row["ratio"] = rows["baseline"]["seconds"] / row["seconds"]
                ratio = f"{row['ratio']:.1f}"
            if "share_of_peak" in row:
                share = f"{row['share_of_peak']:.0%} of {row['peak_gflops']:.0f} GFLOP/s"
            figures = f"{1e3 * row['seconds']:12.2f}{ratio:>8}{row['memory_gb']:9.2f}  {share}"
            say(f"{name:20}{case:16}{figures}")
    return results


def benchmark(argv: Sequence[str] | None = None, run: Callable[..., Any] = alone) -> None:
    bench = build(Bench, parse_flags(argv, [Bench], __doc__))
    if bench.history % 12 or bench.history < 48 or bench.sensors < 4:
        raise UserError(
            "the benchmark needs 4 sensors or more, and a --history of 4 or more patches of 12"
        )
    if bench.json:
        file = Path(bench.json)
        ours = file.is_file() and b'"cache_seconds"' in file.read_bytes()
        check_replaceable([file], [], bench.overwrite or ours)
    machine = Machine(dict(device=bench.device))
    fast = machine.dtype
    if fast == "float32":
        say("this machine has no bfloat16 instructions, so that saving is not to be had")
    where = torch.cuda.get_device_name(machine.device) if machine.device.type == "cuda" else "cpu"
    say(f"{'on ' + where:36}{'ms a window':>12}{'ratio':>8}{'peak GB':>9}{'of matmul peak':>16}")
    results = _table(STEPS, bench, fast, run)
    say(f"{'--preset full':36}{'ms a step':>12}")
    full = _table(_FULL_STEPS, bench, fast, run)
    ratios = {name: list(rows.values())[-1]["ratio"] for name, rows in results.items()}
    cache = 17833 * list(results["encode"].values())[-1]["seconds"]
    say(
        f"the cache's one-off cost, at this rate for PEMS08's 17,833 windows: {cache / 60:.0f} minutes"
    )
    if bench.json:
        figures = {"ratios": ratios, "cache_seconds": cache, "cases": results, "full": full}
        text = json.dumps(figures | {"device": where}, indent=1)
        write(Path(bench.json), lambda file: file.write(text.encode()))


if __name__ == "__main__":
    command(benchmark)
