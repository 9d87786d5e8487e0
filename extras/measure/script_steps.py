"""Steps of the loops in pretrain.py and forecast.py, set up by the commands themselves."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

import forecast
import pretrain
from extras.measure.one_step import Done, quietly
from harness import checks
from harness.arguments import Settings, spelled


def _run(command: Callable, flags: Settings) -> None:
    """One of the two commands, as a user would type it, over any earlier run."""
    words = [f"{spelled(name)}={value}" for name, value in flags.items() if name != "compile"]
    if flags.get("compile"):
        words.append("--compile")
    with quietly():
        command([*words, "--overwrite"])


def _arguments_of(loop: str, script: ModuleType, command: Callable, flags: Settings) -> tuple:
    """Run a command up to its first call of `loop`. Gives the arguments of that call."""
    with patch.object(script, loop, side_effect=Done) as stand_in, contextlib.suppress(Done):
        _run(command, flags)
    if not stand_in.called:
        raise RuntimeError(f"{script.__name__}.py handed these flags over: {flags}")
    return stand_in.call_args.args


class _Steps:
    """Each call enters a script's loop, and leaves it after `count` steps. The optimiser lives on."""

    def __init__(
        self, script: ModuleType, loop: Callable, model: Any, args: Any, count: int
    ) -> None:
        self.script = script
        self.loop = loop
        self.model = model
        self.count = count
        self.optimizer = pretrain.make_optimizer(model, args)

    def __call__(self) -> None:
        with (
            patch.object(pretrain, "make_optimizer", lambda *_: self.optimizer),
            patch.object(checks, "steps_an_epoch", lambda *_: self.count),
            patch.object(self.script, "progress", _leave_before_validation),
            contextlib.suppress(Done),
            quietly(),
        ):
            self.loop()

    def gradients(self) -> dict[str, Tensor]:
        """Those of the first step, before they are clipped. The weights stay as they are."""
        with patch.object(torch.nn.utils, "clip_grad_norm_", side_effect=Done):
            self()
        gradients = {}
        for name, weight in self.model.named_parameters():
            gradients[name] = (
                torch.zeros(weight.shape) if weight.grad is None else weight.grad.cpu()
            )
        self.model.zero_grad()
        return gradients


def _leave_before_validation(steps: Sequence[int], label: str) -> Iterator[int]:
    yield from steps
    raise Done


def _pretraining(flags: Settings, axis: str, count: int = 1) -> _Steps:
    flags = flags | {"masks": axis}
    model, job, args, saved = _arguments_of("train_autoencoder", pretrain, pretrain.pretrain, flags)
    args = replace(args, anneal=False)  # else each call would lower the rate again
    loop = partial(pretrain.train_autoencoder, model, job, args, saved)
    return _Steps(pretrain, loop, model, args, count)


def _store_untrained_encoders(flags: Settings) -> None:
    _run(pretrain.pretrain, flags | {"epochs": 0})


def _encoding(flags: Settings, windows: int = 1) -> Callable[[], object]:
    """Encoding by the folder's encoders. It goes round the store, which would compute only once."""
    frozen, keep, job, _ = _arguments_of("encode", forecast, forecast.forecast, flags)
    now = job.timeline.send(job.train[-windows:])

    def encode() -> list[Tensor]:
        with job.autocast():
            return [forecast.represent(net, scaled, keep, now) for net, scaled in frozen.values()]

    return encode


def _forecasting(flags: Settings, count: int = 1) -> _Steps:
    """Stage 2 around the folder's encoders. Only one batch of windows is encoded."""
    encode = forecast.encode

    def encode_a_batch(frozen: Settings, keep: int, job: Any, _: Tensor) -> forecast.Windows:
        return encode(frozen, keep, job, job.train[-flags["batch"] :])

    with patch.object(forecast, "encode", encode_a_batch):
        arguments = _arguments_of("train_predictor", forecast, forecast.forecast, flags)
    model, train, val, job, args, saved, files = arguments
    args = replace(args, anneal=False, stride=count)  # so each window is drawn `count` times
    loop = partial(forecast.train_predictor, model, train, val, job, args, saved, files)
    return _Steps(forecast, loop, model, args, count)
