"""Single steps of the released loops, for extras/recipe.py. Today's are in extras/measure/one_step.py."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

import forecast
import pretrain
from extras.compat.released import Autoencoder, EncoderConfig
from extras.compat.training import Setup, Training
from extras.measure.one_step import MASKS, Done, keep_only, quietly, simulated_flags  # noqa: F401
from extras.trainer.optimizer import Schedule
from harness.arguments import Settings, build

Step = Callable[[], object]


class OneStep(Training):
    """Leaves the loop after each step, and writes no file."""

    def __init__(self, model: nn.Module, settings: Settings, setup: Setup) -> None:
        super().__init__(
            model,
            build(Schedule, settings),
            setup,
            {"config": {}},
            [Path(setup.run.out, "unused")] * 2,
        )
        self.generator, self.loss = (
            torch.Generator().manual_seed(0),
            torch.zeros((), device=self.device),
        )

    def epochs(self, steps: int) -> Iterator[tuple[int, torch.Generator]]:
        self.steps, self.done = steps, 0
        self.model.train()
        yield 1, self.generator

    def step(self) -> None:
        super().step()
        raise Done

    def of(self, train: Callable[..., None], *arguments: Any) -> Step:
        def step() -> None:
            with contextlib.suppress(Done):
                train(*arguments, self)

        return step


def simulated_setup(folder: Path, sensors: int, days: int, **flags: Any) -> Setup:
    """A simulated week, repeated for as many days as are wanted, on a two-way ring road."""
    with quietly():
        return Setup(simulated_flags(folder, sensors, days) | flags)


def encoder_settings(setup: Setup, mask: str, flags: Settings) -> Settings:
    presets = pretrain.PRESETS
    return (
        presets[setup.run.preset]
        | presets.get(mask, {})
        | presets.get(f"{setup.run.preset} {mask}", {})
        | flags
    )


def autoencoder(setup: Setup, mask: str, **flags: Any) -> Autoencoder:
    settings, task = encoder_settings(setup, mask, flags), setup.task(len(setup.train))
    with quietly():
        cfg = pretrain.fit_history(
            build(EncoderConfig, settings), settings.get("weeks", 0), task, ""
        )
    return Autoencoder(mask, cfg, task)


def pretraining_step(setup: Setup, model: Autoencoder, **flags: Any) -> Step:
    settings, model = encoder_settings(setup, model.mask, flags), model.to(setup.machine.device)
    return OneStep(model, settings, setup).of(
        pretrain.train, model, build(pretrain.Pretraining, settings), setup
    )


def system(
    setup: Setup, encoders: list[Autoencoder], **flags: Any
) -> tuple[forecast.System, Settings]:
    """Stage 2 around these encoders, and the settings that its preset and the flags give."""
    settings = forecast.find_predictor(flags.get("model", "gwnet"))[1][setup.run.preset] | flags
    graph = None if setup.series.graph is None else torch.from_numpy(setup.series.graph)
    task = asdict(setup.task(int(setup.train[-1]))) | {"graph": graph}
    stored = {
        e.mask: dict(config=asdict(e.cfg), task=asdict(e.task), weights=e.state_dict())
        for e in encoders
    }
    return forecast.System(
        dict(config=settings, task=task, encoders=stored), setup.machine
    ), settings


def forecasting_step(setup: Setup, built: forecast.System, settings: Settings) -> Step:
    return OneStep(built.model, settings, setup).of(forecast.train, built, setup)
