"""How time and memory grow with the network, on simulated data.

--sizes times single steps. --whole runs the commands themselves on a year at 15 minutes, which with
8600 sensors is LargeST's size: a forecast by the shipped encoder, then both stages, shortened.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch

import forecast
import pretrain
from data import UserError, say, simulate
from extras.bench import alone, peak_memory, seconds
from extras.measure import one_step, script_steps
from extras.measure.one_step import MASKS
from extras.trainer.flags import parse
from extras.trainer.idle import note_idle
from extras.trainer.job import Job
from extras.trainer.seams import PAPER_PRESETS
from harness.arguments import Settings, build
from harness.devices import choose_device
from harness.messages import command

YEAR = 365 * 96  # steps of 15 minutes
WINDOWS = 8  # in a forecasting step
# A few steps of training, and a two-hundredth of the windows each for validation and the test.
SHORTENED = ["--epochs", "1", "--steps", "10", "--split", "198:1:1"]


@dataclass
class Scale:
    sizes: tuple[str, ...] = ("170x62", "1700x62", "170x620")  # SENSORSxDAYS, at 288 steps a day
    preset: Literal["small", "long", "full", "paper", "quick", "cpu"] = (
        "cpu"  # whose models and batches
    )
    device: str = "auto"  # cpu, cuda or cuda:1
    whole: tuple[int, ...] = ()  # numbers of sensors, such as 860 8600: run the whole commands


def _steps_of_the_scripts(stage: int, flags: Settings) -> list[Callable]:
    if stage == 1:
        return [script_steps._pretraining(flags, mask) for mask in MASKS]
    script_steps._store_untrained_encoders(flags)
    flags = flags | dict(batch=WINDOWS)
    return [script_steps._encoding(flags), script_steps._forecasting(flags)]


def _steps_of_the_general_trainer(stage: int, flags: Settings) -> list[Callable]:
    with one_step.quietly():
        job = Job(flags)
    built = {mask: one_step.pretraining(job, mask) for mask in MASKS}
    if stage == 1:
        return [step for _, step in built.values()]
    encoders = {mask: encoder for mask, (encoder, _) in built.items()}
    system, step = one_step.forecasting(job, encoders, batch=WINDOWS)
    now = job.val[:1]
    one_step.keep_only(job, WINDOWS)
    system.build_cache(job)

    def encode() -> object:
        with job.machine.autocast():
            return [system.represent(name, job.timeline, now) for name in system.encoders]

    return [encode, step]


def measure(stage: int, sensors: int, days: int, scale: Scale) -> list[float]:
    """Milliseconds for each of the stage's two steps, in the trainer that users get, and its peak GB."""
    with tempfile.TemporaryDirectory() as folder:
        flags = one_step.simulated_flags(Path(folder), sensors, days)
        flags |= dict(preset=scale.preset, device=scale.device)
        if scale.preset in PAPER_PRESETS:
            timed = _steps_of_the_scripts(stage, flags)
        else:
            timed = _steps_of_the_general_trainer(stage, flags)
        device = choose_device(scale.device)
        return [*(1e3 * seconds(step, 2, device) for step in timed), peak_memory(device)]


def steps_table(scale: Scale) -> None:
    sizes = [size.partition("x")[::2] for size in scale.sizes]
    if not all(part.isdigit() and int(part) > 1 for size in sizes for part in size):
        raise UserError("--sizes takes SENSORSxDAYS, each 2 or more, such as 170x62")
    first = "temporal step, ms", "spatial step, ms", "stage 1, GB"
    second = "encoding a window, ms", "forecasting step, ms", "stage 2, GB"
    say_header("sensors", "steps", *first, *second)
    for sensors, days in (map(int, size) for size in sizes):
        figures = [alone(measure, stage, sensors, days, scale) for stage in (1, 2)]
        cells = " | ".join("{:.0f} | {:.0f} | {:.2f}".format(*each) for each in figures)
        say(f"| {sensors:,} | {288 * days:,} | {cells} |")


def save_year(folder: Path, sensors: int) -> None:
    """A simulated week, repeated with fresh noise, and its road."""
    week = simulate(sensors, days=7)
    assert week.graph is not None
    np.save(folder / "road.npy", week.graph)
    usual = week.values[::3]
    rng = np.random.default_rng(0)
    year = np.lib.format.open_memmap(folder / "year.npy", "w+", np.float32, (YEAR, sensors))
    for first in range(0, YEAR, len(usual)):
        noisy = usual * (1 + 0.1 * rng.random(usual.shape, np.float32))
        year[first : first + len(usual)] = noisy[: YEAR - first].round()
    year.flush()


def timed_command(stage: int, words: list[str]) -> tuple[float, float]:
    """Its seconds, and the peak GB of the process."""
    begun = time.monotonic()
    with one_step.quietly():
        (pretrain.pretrain if stage == 1 else forecast.forecast)(words)
    return time.monotonic() - begun, peak_memory(torch.device("cpu"))


def whole_row(sensors: int, scale: Scale, folder: Path) -> str:
    alone(save_year, folder, sensors)
    data = ["--data", f"{folder}/year.npy", "--interval", "15min", "--start-time", "2024-01-01"]
    data += ["--device", scale.device]
    predict = [*data, "--predict", "simulated", "--to", f"{folder}/forecast.csv"]
    train = [*data, "--graph", f"{folder}/road.npy", "--out", f"{folder}/run", *SHORTENED]
    train += ["--preset", scale.preset]
    figures = [alone(timed_command, *call) for call in ((2, predict), (1, train), (2, train))]
    cells = " | ".join("{:.0f} s, {:.1f} GB".format(*each) for each in figures)
    stored = [*folder.glob("run/cache/*"), *folder.glob("run/encoded/*/*")]  # by either trainer
    cache = sum(path.stat().st_size for path in stored)
    return f"| {sensors:,} | {cells} | {cache / 1e9:.1f} GB |"


def say_header(*columns: str) -> None:
    say(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def main(argv: Sequence[str] | None = None) -> None:
    flags = parse(argv, __doc__, [Scale], {})
    scale = build(Scale, flags)
    if not scale.whole:
        return steps_table(scale)
    note_idle(flags, {"sizes": "--whole is given"})
    say_header("sensors", "`--predict simulated`", "stage 1", "stage 2", "cache on disk")
    for sensors in scale.whole:
        with tempfile.TemporaryDirectory() as folder:
            say(whole_row(sensors, scale, Path(folder)))


if __name__ == "__main__":
    command(main)
