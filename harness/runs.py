"""A run's checkpoints: their names, what made them, and when they may be used or replaced."""

import ast
import io
import os
import re
import subprocess
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

import data
from data import PROJECT, DataArgs, UserError, say
from harness.arguments import Settings
from harness.disk import check_replaceable

FORMAT = 2
MASKS = "temporal|spatial|mixed|tsformer"  # a pattern for the names of encoders


def encoder_files(folder: Path, axis: str) -> list[Path]:
    """The best weights, the last state, and the logs by epoch and by step."""
    return [folder / (axis + end) for end in (".pt", ".last.pt", ".csv", ".steps.csv")]


FILES = ("best.pt", "last.pt", "log.csv", "log.steps.csv", "test.npz", "metrics.json")


def forecaster_files(folder: Path, flags: Settings, encoders: Sequence[str]) -> list[Path]:
    """Stage 2's, in a folder that is named by --name, or after the model and its encoders."""
    model = flags.get("model", "gwnet").split(":")[-1]
    name = flags.get("name") or "-".join([model, *(encoders or ["none"])])
    check_name(name)
    return [folder / name / file for file in FILES]


def check_name(name: str) -> None:
    path = Path(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise UserError(f"--name {name} is no folder within the run's: --out names another place")
    if re.fullmatch(rf"cache|encoded|({MASKS})\..*", path.parts[0]):
        raise UserError(f"--name {name} is kept for the run's own files: choose another")


def run_folder(flags: Settings) -> Path:
    return Path(flags.get("out") or Path("runs", Path(flags.get("data", "demo")).stem))


def for_use(checkpoint: Settings) -> Settings:
    """Without what only --resume needs."""
    dropped = {"optimizer", "scaler", "log", "losses", "finished"}
    return {key: value for key, value in checkpoint.items() if key not in dropped}


def code_version() -> dict[str, str]:
    """The commit, and a fingerprint of each source file but those of extras/."""
    files = ["model.py", "data.py", "pretrain.py", "forecast.py"]
    files += sorted(f"harness/{path.name}" for path in PROJECT.glob("harness/*.py"))
    return {"commit": commit()} | {name: code_digest(name) for name in files}


@cache
def commit() -> str:
    git = ["git", "--git-dir=.git", "describe", "--always", "--dirty"]
    with suppress(OSError):  # there may be no git
        return subprocess.run(git, cwd=PROJECT, capture_output=True, text=True).stdout.strip()
    return ""


@cache  # it is the code as it was imported that runs
def code_digest(name: str) -> str:
    return data.digest(ast.unparse(ast.parse((PROJECT / name).read_bytes())))  # without comments


def latest_encoder(folder: Path) -> Settings:
    pattern = rf"({MASKS})(\.last)?\.pt"
    paths = [path for path in folder.glob("*.pt") if re.fullmatch(pattern, path.name)]
    return read_checkpoint(max(paths, key=os.path.getmtime), "encoder") if paths else {}


def read_checkpoint(path: Path, kind: str) -> Settings:
    """Checked, and without running any code from the file."""
    content = io.BytesIO(path.read_bytes())
    try:
        saved = torch.load(content, map_location="cpu", weights_only=True)
        known = saved["format"] <= FORMAT
        is_model = saved["kind"] in ("encoder", "forecaster")
        whole = not is_model or saved.keys() >= {"config", "weights"}
        if zipfile.ZipFile(content).testzip() or known and not whole:  # torch checks no sums
            raise ValueError
    except Exception:
        raise UserError(f"{path} is damaged, or is no stdmae checkpoint: move it away") from None
    if not known:
        raise UserError(f"{path} has format {saved['format']}, not {FORMAT}: upgrade stdmae")
    if saved["kind"] != kind:
        raise UserError(f"{path} holds a trained {saved['kind']}, where the {kind} is needed")
    if "data" in saved:  # a run from before this flag goes on reading its data as it did
        saved["data"].setdefault("as_given", True)
    return saved


def load_checkpoint(path: Path, kind: str) -> Settings:
    """For weights that are about to be used. A checkpoint holds no code, so say if that changed."""
    saved = read_checkpoint(path, kind)
    if "code" in saved and saved["code"]["model.py"] != code_digest("model.py"):
        say(f"note: model.py has been edited since it trained {path}")
    return saved


def check_run_files(files: list[Path], kind: str, overwrite: Any, source: DataArgs) -> None:
    best_file, last_file, *others = files
    remedy = f", and --resume needs {last_file.name}"
    if not last_file.exists():
        remedy += ", which is gone"
    elif not overwrite:
        read_checkpoint(last_file, kind)  # it must be ours, since it is about to be replaced
    check_replaceable([best_file, *others], [source.data, source.graph], overwrite, remedy)


def finished_encoder(path: Path) -> Settings:
    last = path.with_suffix(".last.pt")
    if last.exists() and not read_checkpoint(last, "encoder")["finished"]:
        raise UserError(f"{path} is unfinished: run pretrain.py --resume, or delete {last.name}")
    if not path.exists():
        remedy = f"run pretrain.py --masks {path.stem} first, or set --encoders none"
        raise UserError(f"no encoder at {path}: {remedy}")
    saved = load_checkpoint(path, "encoder")
    (axis,) = saved["config"]["masks"]
    if axis != path.stem:
        raise UserError(f"{path} holds a {axis} encoder: restore the file, or pretrain again")
    return saved


def open_encoder(path: Path, job: Any) -> Settings:
    """An encoder's checkpoint, if stage 2 may use it on this data."""
    saved = finished_encoder(path)
    if saved["config"]["fingerprint"] != job.fingerprint:
        remedy = "pretrain on this data with a new --out, or see --pretrained"
        raise UserError(f"{path} was made from other data, or other data flags: {remedy}")
    if saved["task"]["train_steps"] > job.val[0]:
        remedy = "pretrain with this --split, --input-len and --horizon"
        raise UserError(f"{path} has seen validation steps: {remedy}")
    return saved
