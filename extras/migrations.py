"""All that knows of older checkpoints. They are upgraded as they are read; the file stays as it is.

Format 1 is from commit 46a868d. Format 2 is from 5efd167, and with more keys from 0050d7a and cd9174c.
"""

import io
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor

import data
from data import BENCHMARKS, DataArgs, UserError
from harness import Settings
from harness.arguments import build
from harness.checkpoints import FORMAT
from harness.fingerprints import series_digest
from harness.leaks import steps_seen
from harness.messages import say

# A setting that a checkpoint lacks has the value from before there was such a setting.
TRAINING = dict(epochs=0, anneal=False, patience=0, validate_first=False, seed=0, dtype="auto")
FORECASTING = dict(pretrained="", stride=1, val_stride=1, pairs=0, finetune=False)


def upgrade(saved: Settings) -> Settings:
    """From format 1 or 2 to today's."""
    is_early = "trainer" not in saved  # of the first two releases
    saved = {"preset": "", "accumulate": 1, "code": {}, "machine": None, **saved}
    saved["data"] = asdict(DataArgs(as_given=True, old_rules=True)) | saved["data"]
    if saved["kind"] == "encoder":
        upgrade_encoder(saved, is_early)
    else:
        upgrade_forecaster(saved, is_early)
    saved["config"] = TRAINING | saved["config"]
    if "log" in saved:
        upgrade_last_state(saved)
    saved.pop("trainer", None)
    return saved | {"format": FORMAT}


def upgrade_encoder(saved: Settings, is_early: bool) -> None:
    config = saved["config"]
    config.setdefault("family", "released")  # extras/encoders/format1.py
    # They stored nothing of the spatial encoder until the temporal one had ended.
    follows = ["spatial"] if is_early and config["masks"] == ("temporal",) else []
    saved.setdefault("masks", [*config["masks"], *follows])
    if is_early and config["family"] == "paper" and "log" in saved:
        saved["first_comparable"] = len(saved["log"])  # they were validated on other batches
    saved["seen"] = []
    if config["fingerprint"]:  # else it is the shipped one, which has seen simulated data only
        is_converted = config["family"] == "authors"
        end = saved["task"]["train_steps"] if is_converted else config["windows"][0]
        saved["seen"] = [seen_until(end, saved)]


def upgrade_forecaster(saved: Settings, is_early: bool) -> None:
    config = saved["config"]
    if ":" in config["model"]:
        set_namesakes_apart(config, is_early)
    if config["model"] == "gwnet" and "embeddings" in config:  # whatever its value
        config["by_rows"] = True
    saved["config"] = FORECASTING | config
    saved.setdefault("zone", "")
    saved["encoders"] = {name: upgrade(encoder) for name, encoder in saved["encoders"].items()}

    training, validation, horizon = config["windows"]
    train, val = (saved["task"]["input_len"] + torch.arange(training + validation)).split(
        [training, validation]
    )
    end = max(int(val[-1]) + 1, int(train[-1]) + horizon)  # a long horizon reached the test
    inherited = [entry for encoder in saved["encoders"].values() for entry in encoder["seen"]]
    saved["seen"] = [seen_until(end, saved), *inherited]
    if "log" in saved:
        saved["windows"] = chosen_windows(train, val, saved)


def set_namesakes_apart(config: Settings, is_early: bool) -> None:
    """A user's predictor may have a setting that is named like one of ours."""
    came_together = ["score dark level finetune pairs validate_first", "val_stride eval_only"]
    later = {"finetune_lr", "train_share"}  # flags that the release did not have
    if is_early and not any(name.startswith("stdmae.") for name in config):
        later |= {"stride", "mix_hours", "pretrained", "val_stride", "eval_only"}
    for group in map(str.split, came_together):
        if not config.keys() >= set(group):
            later |= set(group)
    for name in [name for name in config if "." not in name]:
        config[f"Config.{name}"] = config[name]
        if f"stdmae.{name}" in config:
            config[name] = config.pop(f"stdmae.{name}")
        elif name in later:
            del config[name]
    del config["Config.epochs"]  # it is shared, and --resume may raise it


def chosen_windows(train: Tensor, val: Tensor, saved: Settings) -> Settings:
    """They were taken at fixed steps, and --pairs drew from the whole split."""
    config = saved["config"]
    val = val[:: config["val_stride"]]
    most = max(config["pairs"] // saved["task"]["sensors"], 3)
    if config["pairs"] and most < len(train):
        train, val = sample(train, most), sample(val, most // 3)
    return {"train": train[:: config["stride"]], "val": val, "an_epoch": len(train)}


def sample(windows: Tensor, count: int) -> Tensor:
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    return windows[order[:count].sort().values]


def upgrade_last_state(saved: Settings) -> None:
    saved.setdefault("losses", torch.zeros(0))
    if "states" not in saved:
        return
    # There was an optimiser for Adam's weights, and perhaps a second for Muon's. Now there is one.
    saved["scaler"], *optimizers = saved.pop("states")
    states: list[Settings | None] = []
    for optimizer in optimizers:
        (group,) = optimizer["param_groups"]
        states += map(optimizer["state"].get, group["params"])
    by_place = {place: {"step": 0} | state for place, state in enumerate(states) if state}
    saved["optimizer"] = {"state": by_place}


def seen_until(end: int, saved: Settings) -> Settings:
    """An entry of "seen". It has no marks, but says where the readings were."""
    return {"fingerprint": saved["config"]["fingerprint"], "steps": (0, end), "data": saved["data"]}


def with_marks(seen: Settings, who: str) -> Settings:
    """Read such an entry's data again: quietly, and without downloading anything."""
    source = build(DataArgs, seen["data"] | {"graph": "none"})
    try:
        if source.data not in BENCHMARKS or Path(source.data_dir, source.data).is_dir():
            with redirect_stdout(io.StringIO()):
                series = data.load(source)
            start, end = seen["steps"]  # the file may have grown since
            steps = range(start, min(end, len(series.values)))
            return steps_seen(series, series_digest(series), steps)
    except (UserError, OSError):
        pass
    say(f"note: {who} is from {source.data}, which is gone: see that it never saw the scored steps")
    return seen | {"marks": torch.zeros(0, 2, dtype=torch.long)}
