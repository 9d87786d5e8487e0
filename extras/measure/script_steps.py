"""Single steps of the loops in pretrain.py and forecast.py, set up by the commands themselves."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import torch

import forecast
import pretrain
from extras.measure.one_step import Done, quietly
from harness.arguments import Settings, spelled

_Step = Callable[[], None]


def _words(flags: Settings) -> list[str]:
    return [f"{spelled(name)}={value}" for name, value in flags.items()] + ["--overwrite"]


def _arguments_of(loop: str, script: ModuleType, command: Callable, flags: Settings) -> tuple:
    """Run a command up to its first call of `loop`. Gives the arguments of that call."""
    with patch.object(script, loop, side_effect=Done) as stand_in, quietly():
        with contextlib.suppress(Done):
            command(_words(flags))
        if not stand_in.called:
            raise RuntimeError(f"{script.__name__}.py handed these flags over: {flags}")
    return stand_in.call_args.args


def _stepper(script: ModuleType, loop: Callable[[], object], model: Any, args: Any) -> _Step:
    """Each call enters the loop, and leaves it after one step. The optimiser lives on."""
    optimizers: list[torch.optim.Optimizer] = []
    make_optimizer = pretrain.make_optimizer

    def same_optimizer(*_: object) -> torch.optim.Optimizer:
        optimizers[:] = optimizers or [make_optimizer(model, args)]
        return optimizers[0]

    def first_only(items: Sequence[int], label: str) -> Iterator[int]:
        yield items[0]
        raise Done

    def step() -> None:
        with (
            patch.object(pretrain, "make_optimizer", same_optimizer),
            patch.object(script, "progress", first_only),
            contextlib.suppress(Done),
            quietly(),
        ):
            loop()

    return step


def _pretraining(flags: Settings, axis: str) -> _Step:
    """A step of stage 1. The untrained encoder is left in the run's folder, for stage 2."""
    flags = flags | {"masks": axis}
    arguments = _arguments_of("train_autoencoder", pretrain, pretrain.pretrain, flags)
    model, job, args, saved = arguments
    best, last, *_ = pretrain.encoder_files(Path(job.out), axis)
    torch.save(saved | {"weights": model.state_dict()}, best)
    last.unlink()
    return _stepper(pretrain, partial(pretrain.train_autoencoder, *arguments), model, args)


def _encoding(flags: Settings) -> Callable[[], object]:
    """Encoding one window with the folder's encoders."""
    frozen, keep, job, now = _arguments_of("encode", forecast, forecast.forecast, flags)
    return partial(forecast.encode, frozen, keep, job, now[:1])


def _forecasting(flags: Settings) -> _Step:
    """A step of stage 2, on one batch of windows whose representations are known."""
    encode = forecast.encode

    def encode_a_batch(frozen: Settings, keep: int, job: Any, now: torch.Tensor) -> object:
        job.train = job.train[: flags["batch"]]
        return encode(frozen, keep, job, now[: flags["batch"]])

    with patch.object(forecast, "encode", encode_a_batch):
        arguments = _arguments_of("train_predictor", forecast, forecast.forecast, flags)
    model, *_, args, _, _ = arguments
    return _stepper(forecast, partial(forecast.train_predictor, *arguments), model, args)
