"""A run's files: their names, reading them, and when they may be replaced."""

import io
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import torch

from data import DataArgs, UserError
from harness import PROJECT, Settings, from_extras
from harness.disk import check_replaceable
from harness.fingerprints import MODEL, file_digest
from harness.messages import say

FORMAT = 3
ENCODERS = "temporal", "spatial", "mixed", "tsformer"  # ours; a user's own has its class's name
FILES = "best.pt", "last.pt", "log.csv", "log.steps.csv", "test.npz", "metrics.json"
SHIPPED = PROJECT / "extras" / "weights"

# ---- Names ---------------------------------------------------------------------------------------


def run_folder(flags: Settings) -> Path:
    return Path(flags.get("out") or Path("runs", Path(flags.get("data", "demo")).stem))


def pretrained_folder(name: str) -> Path:
    """What --pretrained names: encoders that come with the project, or a run's folder."""
    shipped = sorted(path.name for path in SHIPPED.glob("*") if path.is_dir())
    if name in shipped:
        return SHIPPED / name
    if not Path(name).is_dir():
        choices = " or ".join(["a run's folder", *shipped])
        raise UserError(f"--pretrained {name} is no folder: it takes {choices}")
    return Path(name)


def encoder_name(mask: str) -> str:
    """That of my_file.py:MyEncoder is myencoder."""
    if ":" not in mask:
        return mask
    name = mask.rpartition(":")[2].lower()
    if name in (*ENCODERS, "none") or not name.isidentifier():
        raise UserError(f"{mask} would be stored as {name!r}: give the class a name of its own")
    return name


def encoder_files(folder: Path, name: str) -> list[Path]:
    """The best weights, the last state, and the logs by epoch and by step."""
    return [folder / (name + end) for end in (".pt", ".last.pt", ".csv", ".steps.csv")]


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
    if path.parts[0] == "encoded" or path.parts[0].endswith((".pt", ".csv")):
        raise UserError(f"--name {name} is kept for the run's own files: choose another")


def stored_encoders(folder: Path) -> list[str]:
    """The names of those that the folder has, finished or not."""
    begun = {path.name.removesuffix(".last.pt") for path in folder.glob("*.last.pt")}
    return sorted(begun | {name for name in ENCODERS if (folder / f"{name}.pt").exists()})


# ---- Reading -------------------------------------------------------------------------------------


def read_checkpoint(path: Path, kind: str) -> Settings:
    """Checked, in today's format, and without running any code from the file."""
    content = io.BytesIO(path.read_bytes())
    try:
        saved = torch.load(content, map_location="cpu", weights_only=True)
        known = saved["format"] <= FORMAT
        is_model = saved["kind"] in ("encoder", "forecaster")
        whole = not is_model or saved.keys() >= {"config", "weights", "task", "data"}
        if zipfile.ZipFile(content).testzip() or known and not whole:  # torch checks no sums
            raise ValueError
    except MemoryError:
        raise
    except Exception:
        raise UserError(f"{path} is damaged, or is no stdmae checkpoint: move it away") from None
    if not known:
        raise UserError(f"{path} has format {saved['format']}, not {FORMAT}: upgrade stdmae")
    if saved["kind"] != kind:
        raise UserError(f"{path} holds a trained {saved['kind']}, where the {kind} is needed")
    if is_model and saved["format"] < FORMAT:
        return from_extras("migrations", f"{path} is of an older release, so it").upgrade(saved)
    return saved


def load_checkpoint(path: Path, kind: str, flags: Settings | None = None) -> Settings:
    """For weights that are about to be used. A checkpoint holds no code, so say if that changed."""
    saved = read_checkpoint(path, kind)
    if saved["code"].get("model.py") not in (None, file_digest(MODEL)):
        say(f"note: model.py has been edited since it trained {path}")
    point_to_users_code(saved, path, flags or {})
    return saved


def point_to_users_code(saved: Settings, path: Path, flags: Settings) -> None:
    """A checkpoint alone never runs a user's file: the `flags` must name the class again."""
    config = saved["config"]
    if saved["kind"] == "forecaster" and ":" in config["model"]:
        if ":" not in flags.get("model", ""):
            raise UserError(f"{path} is of your own predictor: add --model {config['model']}")
        config["model"] = flags["model"]
    masks = flags.get("masks", ()) if saved["kind"] == "encoder" else ()
    masks = masks or flags.get("encoders", ())
    named = {encoder_name(mask): mask for mask in ([masks] if isinstance(masks, str) else masks)}
    for encoder in saved["encoders"].values() if "encoders" in saved else [saved]:
        (name,) = encoder["config"]["masks"]
        source = encoder["config"]["family"]
        if ":" in source and name not in named:
            remedy = f"name it with --masks or --encoders, as {name}"
            raise UserError(f"{path} needs your own encoder, {source}: {remedy}")
        if ":" in source and ":" in named[name]:  # the file may have moved
            encoder["config"]["family"] = os.path.abspath(named[name])


def latest_encoder(folder: Path) -> Settings:
    paths = [path for name in stored_encoders(folder) for path in encoder_files(folder, name)[:2]]
    paths = [path for path in paths if path.exists()]
    return read_checkpoint(max(paths, key=os.path.getmtime), "encoder") if paths else {}


def finished_encoder(folder: Path, name: str, flags: Settings) -> Settings:
    path, last, *_ = encoder_files(folder, name)
    if last.exists() and not read_checkpoint(last, "encoder")["finished"]:
        raise UserError(f"{path} is unfinished: run pretrain.py --resume, or delete {last.name}")
    if not path.exists():
        remedy = f"run pretrain.py --masks {name} first, or set --encoders none"
        raise UserError(f"no encoder at {path}: {remedy}")
    saved = load_checkpoint(path, "encoder", flags)
    (stored,) = saved["config"]["masks"]
    if stored != name:
        raise UserError(f"{path} holds a {stored} encoder: restore the file, or pretrain again")
    return saved


# ---- Replacing -----------------------------------------------------------------------------------


def check_run_files(files: list[Path], kind: str, overwrite: bool, source: DataArgs) -> None:
    best_file, last_file, *others = files
    remedy = f", and --resume needs {last_file.name}"
    if not last_file.exists():
        remedy += ", which is gone"
    elif not overwrite:
        read_checkpoint(last_file, kind)  # it must be ours, since it is about to be replaced
    check_replaceable([best_file, *others], [source.data, source.graph], overwrite, remedy)
