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
    "extras.trainer.files": "write",
    "extras.trainer.muon": "Muon",
    "extras.trainer.pretrained": "load_encoder",
    "extras.trainer.seams": "EXTRAS extra",
    "extras.trainer.sources": "DataConfig load",
    "forecast": "report",
    "harness.runs": "FORMAT load_checkpoint",
    "harness.messages": "progress",
}
_PLUMBING["data"] += " read_graph read_series BENCHMARKS Series split_windows UserError"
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
_FROM_PRETRAIN = {
    "harness.arguments": (
        "Settings RunArgs NotHere BELOW parse_flags argument_options"
        " checked spelled names build layered"
    ),
    "harness.messages": "EXPLAINED size_of stop command",
    "harness.devices": "choose_device start_processes autocast from_all",
    "harness.disk": "check_replaceable write_text rename Busy claim try_lock can_lock",
    "harness.runs": (
        "encoder_files for_use code_version code_digest latest_encoder"
        " read_checkpoint check_run_files run_folder"
    ),
    "harness.logs": "EPOCH_LINE log_epoch best describe_best write_logs",
    "harness.experiment": "Experiment data_args choose_preset",
    "harness.resuming": "may_resume",
    "harness.checks": "idle_data_flags idle_training_flags allowed_history steps_an_epoch",
}
MODELS = "Autoencoder EncoderConfig History"


def _merged(*tables: dict[str, str]) -> dict[str, str]:
    homes = {home for table in tables for home in table}
    return {home: " ".join(table.get(home, "") for table in tables) for home in sorted(homes)}


HOMES = {
    "extras.plots.views": {"extras.compat.views": "ROOM ReleasedView one_row attention_weights"},
    "extras.serve.effects.known": {"extras.compat.holiday_lines": "DATED_LINE"},
    "model": {
        "data": "fill",
        "extras.trainer.stage1": "Mask",
        "extras.compat.layers": "attend Layer",
        "extras.predictors.gwnet": "Embeddings GraphWaveNet",
        "extras.compat.released": f"{MODELS} Transformer patch_offsets",
    },
    "data": {
        **_PLUMBING,
        "extras.trainer.data_flags": "DataFlags",
        "harness": "reading seams",
    },
    "pretrain": {
        **_merged(_PLUMBING, _FROM_PRETRAIN, {"data": "PROJECT"}),
        "extras.trainer.stage1": _STAGE_1,
        _LEFTOVERS: "SMALL BRIEFLY PUBLISHED muon_step orthogonalise get_batch",
        "model": "masked_mae",
        "extras.compat.released": f"{MODELS} FAST PRESETS fit_history gather puzzle",
        "extras.compat.training": "Setup Training",
        "extras.compat.stage1": "validate train",
    },
    "forecast": {
        **_PLUMBING,
        "harness.runs": "FORMAT load_checkpoint finished_encoder open_encoder FILES",
        "harness.arguments": "layered",
        _LEFTOVERS: "MOST_BYTES forecasts",
        "harness.logs": "save_metrics",
        "extras.trainer.stage2": _STAGE_2,
        "harness.messages": "command progress",
        "extras.predictors.gwnet": "GraphWaveNet",
        "extras.encoders.presets": "FAST SLIM",
        "extras.compat.released": "Autoencoder EncoderConfig gather",
        "extras.serve.output": "write_csv",
        "extras.compat.training": "Setup Training",
        "extras.compat.stage2": "PRESETS PUBLISHED GWNET_PRESETS find_predictor train",
    },
    "extras.trainer.console": {_LEFTOVERS: "LOST_PEER"},
    "extras.trainer.data_flags": {"data": "parse_interval parse_time"},
    "extras.trainer.files": {_LEFTOVERS: "RETRIES"},
    "extras.trainer.flags": {_LEFTOVERS: "SHARES check_range", "harness.arguments": "source_of"},
    "extras.trainer.machine": {_LEFTOVERS: "LARGE_BLOCK PATIENCE"},
    "extras.trainer.muon": {_LEFTOVERS: "ADAM_SIZE MOMENTUM orthogonalise"},
    "extras.trainer.optimizer": {_LEFTOVERS: "COOL_DOWN THIN WARM_UP"},
    "extras.trainer.results": {_LEFTOVERS: "INERTIA_PAIRS", "forecast": "inertia"},
    "extras.trainer.seams": {_LEFTOVERS: "MOVED"},
    "extras.trainer.sources": {"data": "TABLES read_benchmark read_series"},
    "extras.trainer.validation": {_LEFTOVERS: "FEWEST_PIECES"},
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
