"""From --data to a Series: the demo, a benchmark or a file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data import BENCHMARKS, Series, simulate
from harness import reading
from harness.console import UserError
from harness.data_flags import DataFlags
from harness.seams import extra

TABLES = {  # the two that come as a table and a pickle; the others are NAME.npz and NAME.csv
    "METR-LA": ["METR-LA.csv", "adj_mx_METR-LA.pkl"],
    "PEMS-BAY": ["PEMS-BAY.csv", "adj_mx_bay.pkl"],
}


@dataclass
class DataConfig(DataFlags):
    """--data and its kin. A benchmark brings the field's conventions."""

    def __post_init__(self) -> None:
        split = "7:1:2" if self.data in TABLES else "6:2:2"
        missing = "0" if self.data in BENCHMARKS else "nan"
        self.settle(split, missing)


def load(cfg: DataConfig) -> Series:
    """Read --data, and add what the flags say of it."""
    if cfg.data == "demo":
        series = simulate()
    elif cfg.data in BENCHMARKS:
        series = read_benchmark(cfg.data, cfg)
    else:
        series = read_series(Path(cfg.data), cfg)
    reading.apply_flags(series, cfg)
    return series


def read_benchmark(name: str, cfg: DataConfig) -> Series:
    shape, start, _, _ = BENCHMARKS[name]
    folder = Path(cfg.data_dir, name)
    files = TABLES.get(name, [f"{name}.npz", f"{name}.csv"])
    readings, graph = (reading.fetch(folder / file) for file in files)
    series = read_series(readings, cfg)
    if name == "PEMS03":  # its graph names stations, not columns
        series.ids = reading.fetch(folder / "PEMS03.txt").read_text().split()
    reading.check_shape(series, shape, readings)
    if series.times is None:
        series.interval = 300
        series.times = np.datetime64(start, "s") + 300 * np.arange(shape[0])
    if not cfg.graph:
        series.graph = reading.read_graph(graph, series.ids, cfg)
    return series


def read_series(path: Path, cfg: DataConfig) -> Series:
    """An array is read here, and a table of any layout in extras/."""
    if not path.exists():
        names = ", ".join(BENCHMARKS)
        raise UserError(f"no such file: {path}. --data takes a path, demo, or one of {names}")
    array = reading.read_array(path)
    if array is None:
        return extra("sources.readers", f"reading {path}").read_readings(path, cfg)
    return array_series(array, cfg.channel)


def array_series(array: np.ndarray, channel: str) -> Series:
    values = reading.pick_channel(array, channel)
    return Series(values, [str(n) for n in range(values.shape[1])])
