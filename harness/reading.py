"""Arrays and PEMS edge lists from files, and the checks on what was read."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from harness.console import UserError
from harness.data_flags import DataFlags
from harness.seams import extra

MOST_SENSORS = 16_384
MOST_READINGS = 2e9


def fetch(path: Path) -> Path:
    """A benchmark's file, downloaded if it is absent."""
    if not path.exists():
        extra("sources.download", f"{path} is absent, and downloading it").download(path)
    return path


def read_array(path: Path) -> np.ndarray | None:
    """The numbers of a .npy file or of a plain .npz file; None for a file of any other kind."""
    if path.suffix.lower() not in (".npy", ".npz"):
        return None
    try:
        array = np.load(path, mmap_mode="r")
        if not isinstance(array, np.ndarray):
            with array as archive:
                plain = len(archive) == 1 or ("data" in archive and "std" not in archive)
                if not plain:
                    return None
                array = archive["data" if "data" in archive else archive.files[0]]
    except Exception as error:  # a damaged file fails in many ways
        cause = f"cut off, or no array of numbers ({type(error).__name__})"
        raise UserError(f"{path} is {cause}: save it again") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3):
        holds = f"{path} holds {array.dtype} {array.shape}"
        raise UserError(f"{holds}: give numbers as (steps, sensors[, channels])")
    return array


def pick_channel(array: np.ndarray, channel: str) -> np.ndarray:
    """(steps, sensors[, channels]) → (steps, sensors) float32."""
    check_size(*array.shape[:2])
    array = np.atleast_3d(array)
    channels = [str(n) for n in range(array.shape[2])]
    if channel and channel not in channels:
        raise UserError(f"--channel {channel}: the array's channels are 0 to {channels[-1]}")
    return np.array(array[..., int(channel or 0)], np.float32, order="C")


def read_graph(path: Path, ids: list[str], cfg: DataFlags) -> np.ndarray:
    """An array of weights from 0 to 1, or a PEMS edge list. Any other graph is for extras/."""
    if not path.is_file():
        raise UserError(f"no such graph file: {path}. Check --graph")
    matrix = read_array(path)
    if matrix is not None:
        if matrix.shape != (len(ids), len(ids)):
            sizes = f"{path} is {matrix.shape}, but the data has {len(ids)} sensors"
            raise UserError(f"{sizes}: give the matching --graph")
        if cfg.graph_kind != "distances" and 0 <= matrix.min() <= matrix.max() <= 1:
            return np.array(matrix, np.float32)
    elif cfg.graph_kind == "auto":
        graph = read_pems_edges(path.read_bytes(), ids)
        if graph is not None:
            return graph
    purpose = f"reading {path}, which is no PEMS edge list of these sensors,"
    return extra("sources.graphs", purpose).read_graph(path, ids, cfg)


def read_pems_edges(text: bytes, ids: list[str]) -> np.ndarray | None:
    """As the field uses these lists: a symmetric 0/1 matrix without loops."""
    if not re.match(rb"from,to,(cost|distance)\s", text):
        return None
    row = {name.encode(): n for n, name in enumerate(ids)}
    edges = [line.split(b",") for line in text.split()[1:]]
    if not edges or not all(len(edge) == 3 and row.keys() >= {*edge[:2]} for edge in edges):
        return None
    graph = np.zeros((len(ids), len(ids)), np.float32)
    for source, target, _ in edges:
        graph[row[source], row[target]] = source != target
    return np.maximum(graph, graph.T)


def apply_flags(series: Any, cfg: DataFlags) -> None:
    """Give a series the interval, times, gaps and graph that the flags state."""
    if cfg.interval and series.interval not in (0, cfg.seconds):
        found = f"{cfg.data} has a step every {series.interval}s"
        raise UserError(f"the interval should be {cfg.interval}, but {found}")
    series.interval = series.interval or cfg.seconds
    if cfg.start:
        if series.times is None and series.interval:
            elapsed = series.interval * np.arange(len(series.values))
            series.times = np.datetime64(cfg.start, "s") + elapsed
        if series.times is None or series.times[0] != np.datetime64(cfg.start):
            agree = f"must agree with any times in {cfg.data}"
            raise UserError(f"--start-time needs --interval too, and {agree}")
    if series.times is not None:
        series.zone = series.zone or cfg.time_zone
    series.values[~np.isfinite(series.values)] = np.nan
    series.values[series.values == np.float32(cfg.marker)] = np.nan
    if cfg.graph == "none":
        series.graph = None
    elif cfg.graph:
        series.graph = read_graph(Path(cfg.graph), series.ids, cfg)


def describe(series: Any) -> str:
    size = "{:,} steps x {:,} sensors".format(*series.values.shape)
    interval = f"every {series.interval}s" if series.interval else "no interval"
    dates = "no dates" if series.times is None else f"{series.times[0]} to {series.times[-1]}"
    missing = f"{np.isnan(series.values).mean():.2%} missing"
    graph = "no graph" if series.graph is None else f"{np.count_nonzero(series.graph):,} edges"
    return ", ".join([size, interval, dates, missing, graph])


def check_size(steps: int, sensors: int) -> None:
    if not steps or not 0 < sensors <= MOST_SENSORS or steps * sensors > MOST_READINGS:
        limits = f"the limits are 1 to {MOST_SENSORS:,} sensors, {MOST_READINGS:,.0f} readings"
        raise UserError(f"{steps:,} steps x {sensors:,} sensors: {limits}")


def check_shape(series: Any, shape: tuple[int, int], path: Path) -> None:
    if series.values.shape != shape or len(series.ids) != shape[1]:
        wrong = f"{path} is not of {path.parent.name}'s shape, {shape}"
        raise UserError(f"{wrong}: move its folder away to download it anew")


def check_splits(values: np.ndarray, splits: Sequence[Tensor], horizon: int) -> None:
    for name, now in zip(("training", "validation", "test"), splits, strict=True):
        if np.isnan(values[int(now[0]) : int(now[-1]) + horizon]).all():
            remedy = "check the file, --missing and --split"
            raise UserError(f"every reading of the {name} split is missing: {remedy}")
