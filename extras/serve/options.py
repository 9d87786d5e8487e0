"""The flags of --predict and --score: each is checked, and acts or gets a note."""

from numbers import Real
from pathlib import Path
from typing import Any

from data import BENCHMARKS, DataArgs, UserError
from extras.serve.flags import Serving
from extras.serve.inputs import ARRAY
from extras.serve.models import Model, Trained
from harness import Settings
from harness.arguments import names
from harness.checks import TABLE_FLAGS, Reasons, note_idle

OF_BOTH = {"level", "device", "dtype", "accumulate", "model", "encoders", "overwrite"}
OF_BOTH |= {"holidays", "covariates", "mean", "ceiling", "as_is"}
NEED_A_PERIOD = {"level", "mean", "totals", "holidays", "covariates"}
OWN_FLAGS = {
    "predict": {"predict", "to", "at", "totals"},
    "score": {"score", "out", "name", "dark", "pairs", "seed", "split", "resume"},
}


def checked_level(level: Any) -> float:
    """In percent; 0 if no interval is asked for."""
    if level and not (isinstance(level, int | float) and 1 <= level < 100):
        raise UserError(f"--level {level} is no percentage from 1 to below 100: write 80, say")
    return float(level or 0)


def checked_levels(levels: Any) -> tuple[float, ...]:
    """One level or several, each once."""
    levels = levels if isinstance(levels, list | tuple) else [levels]
    return tuple(dict.fromkeys(filter(None, map(checked_level, levels))))


def asked_for(flags: Settings) -> Serving:
    """The switches among the flags. Totals are of means, since medians do not add up."""
    ceiling = flags.get("ceiling") or 0
    if not isinstance(ceiling, Real):
        raise UserError(f"--ceiling {ceiling} is no number: write 100, say")
    totals = bool(flags.get("totals")) and "score" not in flags
    mean = totals or bool(flags.get("mean"))
    as_is = bool(flags.get("as_is"))
    return Serving(mean=mean, totals=totals, ceiling=float(ceiling), as_is=as_is)


def note_idle_flags(mode: str, flags: Settings, model: Model, cfg: DataArgs) -> None:
    used = names(DataArgs) - {"split", "train_share"} | OF_BOTH | OWN_FLAGS[mode]
    reasons: Reasons = dict.fromkeys(flags.keys() - used, f"--{mode} does not read it")
    for other in OWN_FLAGS.keys() - {mode}:
        reasons |= dict.fromkeys(OWN_FLAGS[other], f"it is for --{other}, not for --{mode}")
    reasons |= source_reasons(cfg)

    if not (isinstance(model, Trained) and model.own_file):
        reasons["model"] = f"{model.source} settles the model"
    encoders = model.saved.get("encoders", {}).values()
    if not any(":" in saved["config"]["family"] for saved in encoders):
        reasons["encoders"] = f"{model.source} settles the encoders"
    if isinstance(model, Trained):
        reasons["graph"] = reasons["graph_kind"] = "the model keeps the graph of its training"
        if flags.get("input_len") != model.task.input_len:
            reasons["input_len"] = f"the model was trained to read {model.task.input_len} steps"
        if mode == "predict" and flags.get("as_is") and not flags.keys() & NEED_A_PERIOD:
            reasons["period"] = "the model keeps the period of its training"
    elif mode == "predict":
        reasons["input_len"] = "the portable encoders always read the same steps"
    if mode == "score" and not (flags.get("dark") or flags.get("pairs")):
        reasons["seed"] = "only --dark and --pairs draw anything"
    note_idle(flags, reasons)


def source_reasons(cfg: DataArgs) -> Reasons:
    reasons: Reasons = {}
    benchmark = cfg.data in BENCHMARKS
    if not benchmark:
        reasons["data_dir"] = "--data names no benchmark"
    array = cfg.data in ("demo", ARRAY) or Path(cfg.data).suffix.lower() in (".npy", ".npz")
    if array or (benchmark and cfg.data.startswith("PEMS0")):
        reasons |= dict.fromkeys(TABLE_FLAGS, "the data is not a table")
    if array and cfg.data != "demo" and not cfg.start_time:
        reasons["time_zone"] = "the data has no times"
    if "header" in reasons and (
        benchmark or cfg.data == "demo" or cfg.layout in ("long", "day-rows")
    ):
        reasons["layout"] = "the data is not a table"
    if cfg.data == "demo":
        reasons["channel"] = "the demo has one channel"
    if cfg.graph == "none" or not (cfg.graph or benchmark):
        reasons["graph_kind"] = "no graph file is read"
    return reasons
