"""The general trainer's ways to the encoders and predictors, which build on it and so come late."""

from functools import partial
from typing import Any

from data import PROJECT, outside, released
from harness.arguments import preset_names
from pretrain import RECIPES

EXTRAS = PROJECT / "extras"
PACKAGE = __name__.removesuffix("extras.trainer.seams")  # "stdmae." once installed
PAPER_PRESETS = tuple(preset_names(RECIPES))


def extra(module: str, purpose: str) -> Any:
    return outside(f"extras.{module}", purpose)


def encoder_family(mask: str, preset: str, flags: dict[str, Any], known: set[str]) -> str:
    """Which encoder a new run trains: the paper's, unless the preset or a flag goes beyond it."""
    if preset in PAPER_PRESETS and flags.keys() <= known:
        return "paper"
    purpose = f"--preset {preset}, unlike small, long, full and paper,"
    return extra("encoders", purpose).choose(mask, preset, flags).family


def encoder_flags() -> list[Any]:
    """The settings classes of the other encoders."""
    return extra("encoders", "").configs() if EXTRAS.is_dir() else []


def predictor_flags(model: str) -> list[Any]:
    """The settings class of our departures from Graph WaveNet."""
    if model != "gwnet" or not EXTRAS.is_dir():
        return []
    return [extra("predictors", "").find(model).Config]


def forecasting_presets(preset: str) -> dict[str, Any]:
    """Stage 2 under the presets that go beyond the paper."""
    if preset in PAPER_PRESETS:
        return {}
    return extra(
        "encoders.presets", f"--preset {preset}, unlike small, long, full and paper,"
    ).FORECASTING


__getattr__ = partial(released, __name__)
