"""The only ways from the core into extras/. They import late, so that the core also runs alone."""

import importlib
from typing import Any

from harness.console import PROJECT, UserError

EXTRAS = PROJECT / "extras"
PACKAGE = __name__.removesuffix("harness.seams")  # "stdmae." once installed, and "" in a checkout
PAPER_PRESETS = ("small", "paper")
MOVED = {  # the released names that harness/ serves; extras/compat/ has the rest
    "checkpoints": "FORMAT load_checkpoint",
    "console": "UserError say progress",
    "data_flags": "DAY",
    "files": "write digest",
    "muon": "Muon",
    "pretrained": "load_encoder",
    "ranks": "RANK WORLD",
    "reading": "check_size read_array read_graph",
    "results": "report",
    "seams": "EXTRAS extra",
    "sources": "DataConfig TABLES load read_series read_benchmark array_series",
}


def extra(module: str, purpose: str) -> Any:
    if not EXTRAS.is_dir():
        raise UserError(f"{purpose} needs the project's extras/ folder beside data.py")
    return importlib.import_module(f"{PACKAGE}extras.{module}")


def encoder_family(mask: str, preset: str, flags: dict[str, Any], known: set[str]) -> str:
    """Which encoder a new run trains: the paper's, unless the preset or a flag goes beyond it."""
    if preset in PAPER_PRESETS and flags.keys() <= known:
        return "paper"
    purpose = f"--preset {preset}, unlike small and paper,"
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
    return extra("encoders.presets", f"--preset {preset}, unlike small and paper,").FORECASTING


def released(module: str, name: str) -> Any:
    """A name that an earlier release had in `module`, from where it lives now."""
    for home, moved in MOVED.items():
        if name in moved.split() and module.removeprefix(PACKAGE) != "model":
            return getattr(importlib.import_module(f"{PACKAGE}harness.{home}"), name)
    private = name.startswith("_") and name != "__all__"
    if private or not EXTRAS.is_dir():
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return extra("compat", name).find(module, name)
