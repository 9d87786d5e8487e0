"""The released presets of stage 2, and its loop's signature over the trainer's own."""

from typing import Any

from extras import predictors
from extras.compat.training import Setup, Training, _AsRecord
from extras.encoders.presets import QUICK_AND_CPU, SLIM
from extras.trainer.stage2 import System, train_forecaster
from harness.arguments import Settings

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
    record: Any = _AsRecord(training)
    train_forecaster(system, setup, record)
