"""What each release stored: a folder for each, named after its checkpoints' format."""

import shutil
import tarfile
from pathlib import Path

FOLDERS = {
    "46a868d": Path(__file__).with_name("format1"),
    "5efd167": Path(__file__).with_name("format2"),
    "0050d7a": Path(__file__).with_name("format2b"),
    "cd9174c": Path(__file__).with_name("format2c"),
}
PRESETS = {
    "46a868d": ("quick", "paper"),
    "5efd167": ("small", "paper", "quick"),
    "0050d7a": ("small", "paper"),
    "cd9174c": ("small", "paper", "quick"),
}
RUNS = [(release, preset) for release, presets in PRESETS.items() for preset in presets]
NAME = "gwnet-temporal-spatial"
HERE = ["--device", "cpu", "--dtype", "float32"]
DATA = "--data readings.npy --graph road.npy --interval 1h --start-time 2024-01-01"


def unpack(release, folder):
    """Put a release's runs, and their readings, into a new folder."""
    packed = FOLDERS[release] / "runs.tar.xz"
    if not packed.exists():
        return shutil.copytree(FOLDERS[release], folder)
    with tarfile.open(packed) as archive:
        archive.extractall(folder, filter="data")
    return folder
