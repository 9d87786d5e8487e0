"""The released pieces of a stage 2 loop, for programs that build their own from them."""

import math
from typing import Any

import torch

from data import score
from extras import predictors
from extras.compat.training import Setup, Training
from extras.encoders.presets import QUICK_AND_CPU, SLIM
from forecast import System
from harness.console import progress, say
from harness.flags import Settings
from harness.ranks import RANK, WORLD

PRESETS: dict[str, Settings] = QUICK_AND_CPU | {"paper": {}}
PUBLISHED: Settings = dict(epochs=300, batch=8, lr=2e-3, weight_decay=1e-5, clip=3.0, curriculum=6)
GWNET_PRESETS = {
    "quick": SLIM,
    "cpu": SLIM,
    "paper": PUBLISHED | dict(milestones=(1, 18, 36, 54, 72)),
}


def find_predictor(name: str) -> tuple[Any, dict[str, Settings]]:
    """A predictor's class, and what each preset sets for it."""
    kind = predictors.find(name)
    own = GWNET_PRESETS if name == "gwnet" else kind.presets
    return kind, {preset: settings | own.get(preset, {}) for preset, settings in PRESETS.items()}


def train(system: System, setup: Setup, training: Training) -> None:
    timeline, windows, horizon = setup.timeline, setup.train, setup.data.horizon
    stage, schedule = system.stage, training.schedule
    net, size = system.machine.wrap(system.model), max(min(schedule.batch, len(windows)), WORLD)
    steps = min(len(windows) // size, schedule.steps or len(windows))
    for epoch, generator in training.epochs(steps):
        since = (
            epoch - stage.warm_epochs
        )  # the curriculum: the loss covers only the first steps of the horizon
        covered = (
            min(math.ceil(since / stage.curriculum), horizon)
            if stage.curriculum and since > 0
            else horizon
        )
        order = windows[torch.randperm(len(windows), generator=generator)].split(size)[:steps]
        for now in progress(order, f"epoch {epoch}/{schedule.epochs}"):
            targets = timeline.future(timeline.send(now), horizon).mT  # (B, H, N)
            known, mine = ~targets[:, :covered].isnan(), slice(RANK, None, WORLD)
            batch = system.batch(timeline, now[mine])._replace(
                target=targets[mine], epoch=epoch, step=training.done
            )
            with system.machine.autocast():
                prediction = net(batch)
            loss = system.model.predictor.loss(
                prediction[:, :covered], targets[mine, :covered], batch
            )
            training.backward(
                loss * known[mine].sum() / known.sum().clamp(1)
            )  # this process's share of the targets
            training.step()
        scores = score(system.forecasts(timeline, setup.val, "validating"))
        training.end_epoch({f"val_{name}": scores[name] for name in ("mae", "rmse", "mape")})
        early = f" (poor for now: the curriculum trains only {covered} of {horizon} steps)" * (
            covered < horizon
        )
        say(
            f"epoch {epoch}: loss {training.log[-1]['train_loss']:.3f}, validation MAE {scores['mae']:.3f}{early}"
        )
