"""Opening a checkpoint: checked, and without running any code from it."""

import zipfile
from pathlib import Path

import torch

from harness.console import UserError
from harness.flags import Settings
from harness.ranks import by_first

FORMAT = 2


def load_checkpoint(path: Path, kind: str) -> Settings:
    with path.open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip():  # torch.load does not check the sums
                raise ValueError
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            version = int(checkpoint["format"])
            found = checkpoint["kind"]
        except Exception:
            remedy = "restore it or move it away"
            raise UserError(f"{path} is damaged, or is no stdmae checkpoint: {remedy}") from None
    if version > FORMAT:
        newer = f"{path} has format {version}, and this stdmae reads up to {FORMAT}"
        raise UserError(f"{newer}: upgrade stdmae")
    if found != kind:
        holds = f"{path} holds the weights of a trained {found}"
        raise UserError(f"{holds}, where the {kind}'s are needed")
    return checkpoint


def load_if_there(path: Path, kind: str) -> Settings | None:
    """The same for every process, though only the first one reads the disk."""
    return by_first(lambda: load_checkpoint(path, kind) if path.exists() else None)


def family_of(config: Settings) -> str:
    """Which code an encoder's stored settings are for. Format 1 had one kind, and names none."""
    return config.get("family", "released")
