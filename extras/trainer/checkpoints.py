"""Opening a checkpoint for several processes, and telling which code it is for."""

from pathlib import Path

from harness.arguments import Settings
from harness.devices import by_first
from harness.runs import FORMAT as FORMAT
from harness.runs import load_checkpoint as load_checkpoint
from harness.runs import read_checkpoint


def load_if_there(path: Path, kind: str) -> Settings | None:
    """The same for every process, though only the first one reads the disk."""
    return by_first(lambda: read_checkpoint(path, kind) if path.exists() else None)


def family_of(config: Settings) -> str:
    """Which code an encoder's stored settings are for. Format 1 had one kind, and names none."""
    return config.get("family", "released")
