"""Reading --data and --graph: arrays and the PEMS benchmarks here, and all else in extras/."""

import errno
import io
import re
from collections.abc import Callable
from contextlib import redirect_stdout
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data import BENCHMARKS, TABLES, DataArgs, Series, UserError
from harness import HAS_EXTRAS, from_extras
from harness.messages import say
from harness.readings import blank_markers, mend_zeros

MOST_SENSORS = 16_384


def read_files(cfg: DataArgs) -> Series:
    if isinstance(cfg.channel, tuple):
        return join_channels(read_files, cfg)
    try:
        if cfg.data in BENCHMARKS:
            return apply_flags(read_benchmark(cfg.data, cfg), cfg)
        return apply_flags(read_series(Path(cfg.data), cfg), cfg)
    except MemoryError as error:
        remedy = "free some, or save fewer sensors, steps or channels"
        raise UserError(f"memory ran out while reading {cfg.data}: {remedy}\n({error})") from None


def join_channels(read: Callable[[Any], Series], cfg: DataArgs) -> Series:
    """Each channel of each sensor is a series of its own, linked as its sensor is."""
    parts = []
    for channel in cfg.channel:
        one = copy(cfg)
        one.channel = channel
        one.graph = cfg.graph and "none"  # a graph file is read once, below
        parts.append(read(one))
    values = np.stack([part.values for part in parts], -1)  # (steps, sensors, channels)
    values = values.reshape(len(values), -1)  # (steps, sensors * channels)
    check_size(*values.shape)
    sensors = parts[0].ids
    if sensors == parts[1].ids:
        ids = [f"{sensor}/{channel}" for sensor in sensors for channel in cfg.channel]
    else:  # in a wide table, each was a sensor's column
        ids = sensors = [part.ids[0] for part in parts]
    graph = parts[0].graph
    if cfg.graph not in ("", "none"):
        graph = graph_for(replace(parts[0], ids=sensors), cfg)
    if graph is not None:
        graph = np.kron(graph, np.eye(len(ids) // len(sensors), dtype=np.float32))
    return replace(parts[0], values=values, ids=ids, graph=graph, file_order=None)


def read_benchmark(name: str, cfg: DataArgs) -> Series:
    def fetch(file: str) -> Path:
        path = Path(cfg.data_dir, name, file)
        if not path.exists():
            from_extras("sources.download", f"{path} is absent, and fetching it").download(path)
        return path

    shape, start, _, _ = BENCHMARKS[name]
    readings, graph = map(fetch, TABLES.get(name, [f"{name}.npz", f"{name}.csv"]))
    series = read_series(readings, cfg)
    if name == "PEMS03":  # its graph names stations, not columns
        series.ids = fetch("PEMS03.txt").read_text().split()
    if series.values.shape != shape or len(series.ids) != shape[1]:
        raise UserError(f"{readings} is not of {name}'s shape, {shape}: move its folder away")
    if series.times is None:
        stated = 300 if name.startswith("PEMS0") else cfg.seconds  # a fork may add its own
        if not stated:
            say(f"note: {name} is taken to have steps of 5 minutes: --interval says otherwise")
        series.interval = stated or 300
        series.times = np.datetime64(start, "s") + series.interval * np.arange(shape[0])
    if not cfg.graph:
        series.graph = read_graph(graph, series.ids, cfg)
    return series


def read_series(path: Path, cfg: DataArgs) -> Series:
    if not path.exists():
        benchmarks = ", ".join(BENCHMARKS)
        raise UserError(f"no such file: {path}. --data takes a path, demo, or {benchmarks}")
    array = read_array(path)
    if array is None:
        return from_extras("sources.readers", f"reading {path}").read_readings(path, cfg)
    if cfg.data in BENCHMARKS:
        return array_series(array, cfg.channel)
    return without_markers(laid_out(array, cfg), cfg)


def without_markers(series: Series, cfg: DataArgs) -> Series:
    """For an array. A table's go before its rows are put on steps, where they could be averaged."""
    if not cfg.old_rules:
        blank_markers(series.values, cfg)
    return series


def read_array(path: Path) -> np.ndarray | None:
    """The numbers of a .npy file or of a plain .npz file; None for a file of any other kind."""
    if path.suffix.lower() not in (".npy", ".npz"):
        return None
    try:
        array = np.load(path, mmap_mode="r")
        if not isinstance(array, np.ndarray):
            with array as archive:
                if len(archive) > 1 and ("data" not in archive or {"std", "format"} & {*archive}):
                    return None
                array = archive["data" if "data" in archive else archive.files[0]]
    except Exception as error:  # a damaged file fails in many ways
        if isinstance(error, MemoryError) or getattr(error, "errno", 0) == errno.ENOMEM:
            raise MemoryError(f"{path} does not fit") from None
        raise UserError(f"{path} is cut off, or no array of numbers: save it again") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (2, 3):
        holds = f"{path} holds {array.dtype} {array.shape}"
        raise UserError(f"{holds}: give numbers as (steps, sensors[, channels])")
    return array


def laid_out(array: np.ndarray, cfg: DataArgs) -> Series:
    """A user's array, as --layout and --channel describe it."""
    if cfg.layout == "sensor-rows":
        if cfg.channel not in ("", "0"):
            raise UserError("--layout sensor-rows reads a third axis as time: leave --channel out")
        turned = array.reshape(len(array), -1).T  # (sensors, ...) → (steps, sensors)
        return array_series(turned, "")
    check_rows_are_steps(array.shape, cfg)
    series = array_series(array, cfg.channel)
    if array.shape[2:] > (1,):
        if not cfg.channel:
            say(f"note: {cfg.data} has {array.shape[2]} channels. The first is read: see --channel")
        if not cfg.as_given and HAS_EXTRAS:
            from_extras("sources.clock").take_clock(series, array, cfg)
    return series


def check_rows_are_steps(shape: tuple[int, ...], cfg: DataArgs) -> None:
    """Question readings that are wider than they are long: each row may be a sensor."""
    rows, columns, channels = (*shape, 1)[:3]
    known = len(cfg.keep_columns)  # a trained model's sensors, for a few steps
    if cfg.as_given or cfg.layout == "wide" or known not in (0, rows) or known == columns:
        return
    may_be_slots = channels >= 12 and not cfg.channel  # as in (sensor, day, slot)
    width = columns * channels if may_be_slots else columns
    if width <= max(rows, 100):
        return
    doubt = f"{cfg.data} is {shape}, which makes only {rows:,} steps"
    remedy = "add --layout sensor-rows if each row is a sensor, or --layout wide if it is a step"
    if may_be_slots or columns > 4 * rows:
        raise UserError(f"{doubt}: {remedy}")
    say(f"note: {doubt}: {remedy}")


def array_series(array: np.ndarray, channel: Any) -> Series:
    array = np.atleast_3d(array)
    steps, sensors, channels = array.shape
    check_size(steps, sensors)
    if channel and channel not in map(str, range(channels)):
        raise UserError(f"--channel {channel}: the array's channels are 0 to {channels - 1}")
    values = np.array(array[..., int(channel or 0)], np.float32, order="C")
    return Series(values, [str(n) for n in range(sensors)])


def check_size(steps: int, sensors: int) -> None:
    if not (sensors <= MOST_SENSORS and 0 < steps * sensors <= 2e9):
        limits = f"the limits are 1 to {MOST_SENSORS:,} sensors, 2,000,000,000 readings"
        raise UserError(f"{steps:,} steps x {sensors:,} sensors: {limits}")


def graph_for(series: Series, cfg: DataArgs) -> np.ndarray:
    """A long table's sensors are sorted. A graph without ids may follow that, or the file."""
    path = Path(cfg.graph)
    graph = read_graph(path, series.ids, cfg)
    order = series.file_order or series.ids
    if order == series.ids or cfg.graph_order == "sorted" or cfg.old_rules:
        return graph
    places = np.argsort(order)[np.argsort(np.argsort(series.ids))]  # each id's, in the file
    with redirect_stdout(io.StringIO()):  # its notes are said
        by_file = read_graph(path, order, cfg)[places][:, places]
    if cfg.graph_order == "auto" and not np.allclose(graph, by_file):
        first = ", ".join(order[:3]), ", ".join(series.ids[:3])
        orders = "--graph-order file ({}, ...) or sorted ({}, ...)".format(*first)
        raise UserError(f"{path} has no ids, so the order of its sensors is open: add {orders}")
    return by_file


def read_graph(path: Path, ids: list[str], cfg: DataArgs) -> np.ndarray:
    """An array of weights from 0 to 1, or a PEMS edge list. Any other graph is for extras/."""
    if not path.is_file():
        raise UserError(f"no such graph file: {path}. Check --graph")
    matrix = read_array(path)
    if matrix is not None:
        is_square = matrix.shape == (len(ids), len(ids))
        if not is_square and len(matrix) != 2:  # two rows may be the ends of edges
            raise UserError(f"--graph {path} is {matrix.shape}, but there are {len(ids)} sensors")
        if is_square and cfg.graph_kind != "distances" and 0 <= matrix.min() <= matrix.max() <= 1:
            return np.array(matrix, np.float32)
    elif cfg.graph_kind == "auto":
        graph = read_pems_edges(path.read_bytes(), ids)
        if graph is not None and (cfg.old_rules or is_roads(graph > 0)):
            return graph
    purpose = f"reading {path}, which is neither weights up to 1 nor these sensors' PEMS edges,"
    return from_extras("sources.graphs", purpose).read_graph(path, ids, cfg)


def is_roads(linked: np.ndarray) -> bool:
    """Roads on a map link at most 3N - 6 pairs. A list with more has pairs that are far apart."""
    most = 3 * len(linked) - 6 if len(linked) > 4 else 5  # of four sensors, six pairs are all
    return np.triu(linked | linked.T, 1).sum() <= most


def read_pems_edges(text: bytes, ids: list[str]) -> np.ndarray | None:
    """As the field uses these lists: a symmetric 0/1 matrix without loops."""
    if not re.match(rb"from,to,(cost|distance)\s+\S", text):
        return None
    row = {name.encode(): n for n, name in enumerate(ids)}
    graph = np.zeros((len(ids), len(ids)), np.float32)
    try:
        for line in text.split()[1:]:
            source, target, _ = line.split(b",")
            graph[row[source], row[target]] = source != target
    except (KeyError, ValueError):
        return None
    return np.maximum(graph, graph.T)


def apply_flags(series: Series, cfg: DataArgs) -> Series:
    """Give a series the interval, times, gaps and graph that the flags state."""
    if cfg.interval and series.interval not in (0, cfg.seconds):
        found = f"{cfg.data} has a step every {series.interval}s"
        raise UserError(f"the interval should be {cfg.interval}, but {found}")
    series.interval = series.interval or cfg.seconds
    values = series.values
    if cfg.start:
        start = np.datetime64(cfg.start, "s")
        if series.times is None and series.interval:
            series.times = start + series.interval * np.arange(len(values))
        if series.times is None or series.times[0] != start:
            raise UserError("--start-time needs --interval, and must agree with the file's times")
    if series.times is not None:
        series.zone = series.zone or cfg.time_zone
    if not (cfg.old_rules or cfg.data in ("demo", *BENCHMARKS)):
        mend_zeros(series, cfg)
    values[np.isinf(values) | (values == np.float32(cfg.marker))] = np.nan
    for step, sensor in np.argwhere((values > 1e15) | (values < -1e15)):
        found = f"sensor {series.ids[sensor]} reads {values[step, sensor]:g} at step {step}"
        raise UserError(f"{found}, and the limit is 1e15: if that means no reading, see --missing")
    if cfg.graph == "none":
        series.graph = None
    elif cfg.graph:
        series.graph = graph_for(series, cfg)
    return series
