"""Time a step and measure peak memory of both stages, on simulated networks of several sizes."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pretrain
from data import UserError, say
from extras import steps
from extras.bench import alone, peak_memory, seconds
from extras.steps import MASKS


@dataclass
class Scale:
    sizes: tuple[str, ...] = ("170x62", "883x98", "1700x62", "170x620")  # SENSORSxDAYS, at 288 steps a day
    preset: Literal["quick", "cpu", "paper"] = "cpu"  # whose models and batches
    device: str = "auto"  # cpu, cuda or cuda:1


def measure(stage: int, sensors: int, days: int, scale: Scale) -> list[float]:
    """Milliseconds for each of the stage's two steps, and its peak GB."""
    with tempfile.TemporaryDirectory() as folder:
        setup = steps.simulated_setup(Path(folder), sensors, days, preset=scale.preset, device=scale.device)
        encoders, device = [steps.autoencoder(setup, mask) for mask in MASKS], setup.machine.device
        if stage == 1:
            timed = [steps.pretraining_step(setup, encoder) for encoder in encoders]
        else:
            system, settings = steps.system(setup, encoders)
            now = setup.val[:1]
            steps.keep_only(setup, settings["batch"])
            system.build_cache(setup)
            encode = setup.machine.autocast()(lambda: [system.represent(m, setup.timeline, now) for m in MASKS])
            timed = [encode, steps.forecasting_step(setup, system, settings)]
        return [*(1e3 * seconds(step, 2, device) for step in timed), peak_memory(device)]


def main(argv: Sequence[str] | None = None) -> None:
    scale = pretrain.build(Scale, pretrain.parse(argv, __doc__, [Scale], {}))
    sizes = [[int(part) if part.isdigit() else 0 for part in size.split("x")] for size in scale.sizes]
    if any(len(size) != 2 or min(size) < 2 for size in sizes):
        raise UserError("--sizes takes SENSORSxDAYS, each 2 or more, such as 170x62")
    say("| sensors | steps | temporal step, ms | spatial step, ms | stage 1, GB | encoding a window, ms "
        "| forecasting step, ms | stage 2, GB |\n" + "|---" * 8 + "|")  # fmt: skip
    for sensors, days in sizes:
        figures = [alone(measure, stage, sensors, days, scale) for stage in (1, 2)]
        cells = " | ".join(f"{first:.0f} | {second:.0f} | {memory:.2f}" for first, second, memory in figures)
        say(f"| {sensors:,} | {288 * days:,} | {cells} |")


if __name__ == "__main__":
    pretrain.command(main)
