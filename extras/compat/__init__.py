"""All that exists only because it was once released. Nothing else builds on it.

HOMES is the table of names that have moved: a module's `__getattr__` finds them through it.
"""

import importlib
import sys
from typing import Any

_PACKAGE = __name__.removesuffix("extras.compat")  # "stdmae." once installed
_LEFTOVERS = "extras.compat.leftovers"
_PLUMBING = {  # each of data.py, pretrain.py and forecast.py offered these
    "data": "DAY RANK TABLES WORLD array_series check_size digest read_array read_benchmark",
    "harness.files": "write",
    "harness.muon": "Muon",
    "harness.pretrained": "load_encoder",
    "harness.seams": "EXTRAS extra",
    "harness.sources": "DataConfig load",
    "forecast": "report",
    "pretrain": "FORMAT load_checkpoint progress",
}
_PLUMBING["data"] += " read_graph read_series BENCHMARKS Series split_windows"
_STAGE_1 = "Encoder FLAGS Job Machine Mask PaperEncoder Pretrained Pretraining Record Rows Run"
_STAGE_1 += " Schedule announce encoder_class family_of idle_reasons inspect_data load_pretrained"
_STAGE_1 += (
    " lock mean_errors note_idle parse plan restore_encoder seams train_encoder validate_encoder"
)
_STAGE_2 = "Cache Forecasting Job Machine Mask Record Run STAGE_PRESETS Schedule System announce"
_STAGE_2 += (
    " covered_steps encoder_class forecasting_reasons frozen inspect_data load_encoders lock"
)
_STAGE_2 += " note_idle overlaid parse peek predictor_class preset_settings restore_encoder results"
_STAGE_2 += " seams train_forecaster"
MODELS = "Autoencoder EncoderConfig History"
HOMES = {
    "extras.plots.views": {"extras.compat.views": "ROOM ReleasedView one_row attention_weights"},
    "model": {
        "data": "fill",
        "harness.stage1": "Mask",
        "extras.compat.layers": "attend Layer",
        "extras.predictors.gwnet": "Embeddings GraphWaveNet",
        "extras.compat.released": f"{MODELS} Transformer patch_offsets",
    },
    "data": {
        **_PLUMBING,
        "harness.data_flags": "DataFlags",
        "harness": "reading seams",
    },
    "pretrain": {
        **_PLUMBING,
        "harness.stage1": _STAGE_1,
        _LEFTOVERS: "SMALL BRIEFLY PUBLISHED",
        "model": "masked_mae",
        "extras.compat.released": f"{MODELS} FAST PRESETS fit_history gather puzzle",
        "extras.compat.training": "Setup Training",
        "extras.compat.stage1": "validate train",
    },
    "forecast": {
        **_PLUMBING,
        "harness.stage2": _STAGE_2,
        "harness.console": "command",
        "extras.predictors.gwnet": "GraphWaveNet",
        "extras.encoders.presets": "FAST SLIM",
        "extras.compat.released": "Autoencoder EncoderConfig gather",
        "extras.serve.output": "write_csv",
        "extras.compat.training": "Setup Training",
        "extras.compat.stage2": "PRESETS PUBLISHED GWNET_PRESETS find_predictor train",
    },
    "harness.console": {_LEFTOVERS: "LOST_PEER"},
    "harness.data_flags": {"data": "parse_interval parse_time"},
    "harness.files": {_LEFTOVERS: "RETRIES"},
    "harness.flags": {_LEFTOVERS: "SHARES check_range"},
    "harness.machine": {_LEFTOVERS: "LARGE_BLOCK PATIENCE"},
    "harness.muon": {_LEFTOVERS: "ADAM_SIZE MOMENTUM", "pretrain": "orthogonalise"},
    "harness.optimizer": {_LEFTOVERS: "COOL_DOWN THIN WARM_UP"},
    "harness.results": {_LEFTOVERS: "INERTIA_PAIRS", "forecast": "inertia"},
    "harness.seams": {_LEFTOVERS: "MOVED"},
    "harness.sources": {"data": "TABLES read_benchmark read_series"},
    "harness.validation": {_LEFTOVERS: "FEWEST_PIECES"},
}


def find(module: str, name: str) -> Any:
    homes = HOMES.get(module.removeprefix(_PACKAGE), {})
    if name == "__all__":  # for `from model import *`
        own = [each for each in vars(sys.modules[module]) if not each.startswith("_")]
        return own + " ".join(homes.values()).split()
    for home, names in homes.items():
        if name in names.split():
            if home == "harness":  # the name is one of its modules
                return importlib.import_module(f"{_PACKAGE}harness.{name}")
            return getattr(importlib.import_module(_PACKAGE + home), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
