"""The released names that left the four core files, whose `__getattr__` finds them here.

Those that went to harness/ unchanged are listed in harness/seams.py.
"""

import importlib
import sys
from typing import Any

from harness.seams import MOVED, PACKAGE

MODELS = "Autoencoder EncoderConfig History"
HOMES = {
    "extras.plots.views": {"extras.compat.views": "ROOM ReleasedView one_row attention_weights"},
    "model": {
        "data": "fill",
        "pretrain": "Mask",
        "extras.compat.layers": "attend Layer",
        "extras.predictors.gwnet": "Embeddings GraphWaveNet",
        "extras.compat.released": f"{MODELS} Transformer patch_offsets",
    },
    "pretrain": {
        "data": "BENCHMARKS split_windows",
        "model": "masked_mae",
        "extras.compat.released": f"{MODELS} FAST PRESETS fit_history gather puzzle",
        "extras.compat.training": "Setup Training",
        "extras.compat.stage1": "validate train",
    },
    "forecast": {
        "data": "BENCHMARKS",
        "extras.predictors.gwnet": "GraphWaveNet",
        "extras.encoders.presets": "FAST SLIM",
        "extras.compat.released": "Autoencoder EncoderConfig gather",
        "extras.serve.output": "write_csv",
        "extras.compat.training": "Setup Training",
        "extras.compat.stage2": "PRESETS PUBLISHED GWNET_PRESETS find_predictor train",
    },
}


def find(module: str, name: str) -> Any:
    short = module.removeprefix(PACKAGE)
    homes = HOMES.get(short, {})
    if name == "__all__":  # for `from model import *`
        moved = MOVED.values() if short in ("data", "pretrain", "forecast") else []
        own = [each for each in vars(sys.modules[module]) if not each.startswith("_")]
        return own + " ".join([*homes.values(), *moved]).split()
    for home, names in homes.items():
        if name in names.split():
            return getattr(importlib.import_module(PACKAGE + home), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
