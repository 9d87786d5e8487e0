"""What each release offered and stored: 46a868d's in format1/, and 5efd167's in format2/."""

import shutil
import tarfile
from pathlib import Path

FOLDERS = {
    "46a868d": Path(__file__).with_name("format1"),
    "5efd167": Path(__file__).with_name("format2"),
}
PRESETS = {"46a868d": ("quick", "paper"), "5efd167": ("small", "paper", "quick")}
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
