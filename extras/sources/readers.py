"""Readings that are not a plain array: the field's own containers here, and tables in tables/."""

import json
import math
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from data import DataArgs, Series, UserError
from extras.install.optional import require
from extras.sources.clock import take_clock
from extras.sources.containers import (
    array_readings,
    chosen,
    note_table_flags,
    read_matlab,
    with_slot_dates,
)
from harness.messages import say
from harness.reading import (
    apply_flags,
    check_rows_are_steps,
    check_size,
    join_channels,
    laid_out,
    without_markers,
)
from harness.readings import blank_markers

if TYPE_CHECKING:
    import pandas as pd

BASICTS_FILES = ("data.dat", "desc.json")
_SPLITS = ("train", "val", "test")


def read_readings(path: Path, cfg: DataArgs) -> Series:
    _refuse_windows(path)
    series = _read_array_container(path, cfg)
    if series is not None:
        return without_markers(series, cfg)
    require("tables", f"reading {path}", "pandas")
    if path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return read_hdf(path, cfg)
    if any(path.glob("*.dyna")):
        return _read_libcity(path, cfg)
    from extras.tables.series import read_table

    return read_table(path, cfg)


def _read_array_container(path: Path, cfg: DataArgs) -> Series | None:
    if path.name in BASICTS_FILES:
        return read_basicts(path.parent, cfg)
    if any((path / name).exists() for name in BASICTS_FILES):
        return read_basicts(path, cfg)
    folder = path.parent if path.name == "meta.json" else path
    if (folder / "train_data.npy").exists():
        return _read_basicts_splits(folder, cfg)
    if path.suffix.lower() == ".npz":
        return read_standardised(path, cfg)
    return read_matlab(path, cfg) if path.suffix.lower() == ".mat" else None


def _refuse_windows(path: Path) -> None:
    """DCRNN's train.npz, val.npz and test.npz."""
    file = path / "train.npz" if path.is_dir() else path
    if file.suffix == ".npz" and zipfile.is_zipfile(file):
        with np.load(file) as archive:
            if {"x", "y"} <= set(archive):
                cause = f"{path} holds windows that are already cut, x and y"
                raise UserError(
                    f"{cause}: give the series that they were cut from, such as its .h5"
                )


def _read_libcity(folder: Path, cfg: DataArgs) -> Series:
    """Its atomic files: the readings in .dyna, the sensors' order in .geo, the roads in .rel."""
    from extras.sources.graphs import read_graph
    from extras.tables.files import read_cells
    from extras.tables.numbers import as_text
    from extras.tables.series import read_table

    readings, *others = sorted(folder.glob("*.dyna"))
    if others:
        raise UserError(f"{folder} has several .dyna files: name one, and its .rel with --graph")
    series = read_table(readings, cfg)
    series.file_order = None
    for sensors in sorted(folder.glob("*.geo"))[:1]:
        listed = as_text(read_cells(sensors, DataArgs(encoding=cfg.encoding)).iloc[:, 0])
        place = {name: n for n, name in enumerate(listed)}
        order = np.argsort([place.get(name, len(listed)) for name in series.ids], kind="stable")
        series.values = np.ascontiguousarray(series.values[:, order])
        series.ids = [series.ids[n] for n in order]
    for roads in [] if cfg.graph else sorted(folder.glob("*.rel"))[:1]:
        series.graph = read_graph(roads, series.ids, cfg)
    return series


def read_frame(frame: "pd.DataFrame", cfg: DataArgs) -> Series:
    """A DataFrame, in any layout that a table may have. It is left as it is."""
    from extras.tables.files import frame_cells
    from extras.tables.series import from_cells

    try:
        return from_cells(frame_cells(frame, cfg.layout), cfg)
    except UserError as error:
        raise UserError(f"{cfg.data}: {error}") from None


def read_in_memory(readings: "np.ndarray | pd.DataFrame", cfg: DataArgs) -> Series:
    """As data.load reads a file."""
    if isinstance(cfg.channel, tuple):
        return join_channels(lambda one: read_in_memory(readings, one), cfg)
    if isinstance(readings, np.ndarray):
        series = without_markers(laid_out(readings, cfg), cfg)
    else:
        series = read_frame(readings, cfg)
    apply_flags(series, cfg)
    return series


def read_basicts(folder: Path, cfg: DataArgs) -> Series:
    try:
        description = json.loads((folder / "desc.json").read_bytes())
        shape = tuple(int(size) for size in description["shape"])
        interval = _basicts_interval(description)
        if len(shape) not in (2, 3) or (folder / "data.dat").stat().st_size != 4 * math.prod(shape):
            raise ValueError(f"data.dat is not {shape} in float32")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{folder} is no BasicTS folder with desc.json and data.dat ({error}): name a file"
        ) from None
    array = np.memmap(folder / "data.dat", np.float32, "r", shape=shape)
    return _basicts_series(array, interval, cfg)


def _read_basicts_splits(folder: Path, cfg: DataArgs) -> Series:
    """BasicTS's later form: meta.json, and the readings and their calendar cut in three."""
    try:
        meta = json.loads((folder / "meta.json").read_bytes())
        interval = _basicts_interval(meta)
        parts = [np.load(folder / f"{split}_data.npy") for split in _SPLITS]
        array = np.concatenate(parts, dtype=np.float32)
        if array.ndim not in (2, 3) or len(array) != meta.get("shape", array.shape)[0]:
            raise ValueError(f"its parts make {array.shape}, not {meta.get('shape')}")
        stamps = None
        if (folder / "train_timestamps.npy").exists():
            stamps = np.concatenate([np.load(folder / f"{s}_timestamps.npy") for s in _SPLITS])
            stamps = stamps.reshape(len(array), 1, *stamps.shape[-1:])  # (steps, 1, kinds)
        null = meta.get("regular_settings", {}).get("null_val")
    except (OSError, EOFError, ValueError, AttributeError, TypeError) as error:
        raise UserError(f"{folder} is no whole BasicTS folder ({error}): copy it again") from None
    series = _basicts_series(array, interval, cfg)
    if stamps is not None:
        take_clock(series, stamps, cfg, "timestamp")
    if not cfg.split:
        own = ":".join(str(len(part)) for part in parts)
        say(f"note: the three parts are joined. For the folder's own split, add --split {own}")
    if isinstance(null, int | float) and math.isfinite(null) and not (cfg.missing or cfg.old_rules):
        say(f"note: {null:g} counts as missing, as meta.json says (--missing overrules this)")
        cfg.missing, cfg.marker = str(null), float(null)
    return series


def _basicts_interval(description: dict[str, Any]) -> int:
    minutes = (value for key, value in description.items() if key.startswith("frequency"))
    return round(60 * float(next(minutes, 0) or 0))


def _basicts_series(array: np.ndarray, interval: int, cfg: DataArgs) -> Series:
    channel = cfg.channel or 0
    say(f"read as a BasicTS folder. Time: the order of the rows. Readings: channel {channel}.")
    note_table_flags(cfg)
    series = laid_out(array, _by_steps(cfg))
    series.interval = interval or series.interval
    return series


def _by_steps(cfg: DataArgs) -> DataArgs:
    """The flags for a format whose rows are always steps."""
    if cfg.layout == "sensor-rows":
        say("note: --layout has no effect, since the rows of this format are steps")
    return replace(cfg, layout="wide")


def read_standardised(path: Path, cfg: DataArgs) -> Series:
    """LargeST's his.npz, whose first channel is stored as (reading - mean) / std."""
    with np.load(path) as archive:
        if not {"data", "mean", "std"} <= set(archive):
            raise UserError(
                f"{path} holds {', '.join(archive) or 'nothing'}:"
                " save the readings under the key data"
            )
        series, mean, std = (
            laid_out(archive["data"], _by_steps(cfg)),
            archive["mean"],
            archive["std"],
        )
    if cfg.channel in ("", "0"):
        say("note: the file is standardised; its mean and std put it back in original units")
        series.values *= std
        series.values += mean
        series.values[np.abs(series.values) < 1e-5 * std] = (
            0  # rounding must not hide a zero from --missing 0
        )
    return series


def read_hdf(path: Path, cfg: DataArgs) -> Series:
    """A plain dataset, or a pandas frame. pandas cannot open its own old files, so h5py does."""
    require("tables", f"reading {path}", "h5py")
    import h5py

    try:
        with h5py.File(path) as file:
            shapes = {name: getattr(member, "shape", ()) for name, member in file.items()}
            name = cfg.sheet if cfg.sheet in file else chosen(path, shapes, cfg)
            group = file[name]
            if isinstance(group, h5py.Dataset):
                series = without_markers(array_readings(group[...], name, cfg), cfg)
                if isinstance(group.parent.get("date"), h5py.Dataset):
                    return with_slot_dates(series, group.parent["date"][...], cfg)
                return series
            if "axis0" not in group and "pandas_type" not in group.attrs:
                members = ", ".join(f"{name}/{member}" for member in group) or "nothing"
                raise UserError(f"{name} in {path} holds {members}: choose one with --sheet")
            values, ids = _frame_values(group)
            times = _frame_times(group["axis1"])
            in_utc = "tz" in group["axis1"].attrs
    except UserError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is cut off, or no frame in pandas' fixed format ({error}): save it as CSV"
        ) from None
    return _frame_series(values, ids, times, in_utc, cfg)


def _frame_values(group: Any) -> tuple[np.ndarray, list[str]]:
    def names(key: str) -> list[str]:
        return [name.decode() if isinstance(name, bytes) else str(name) for name in group[key][:]]

    ids = names("axis0")
    if len(set(ids)) < len(ids):
        raise ValueError("two of its columns have one name")
    check_size(len(group["axis1"]), len(ids))
    values = np.empty((len(group["axis1"]), len(ids)), np.float32)
    column = {name: n for n, name in enumerate(ids)}
    blocks = sum(key.endswith("_values") for key in group)  # one for each dtype
    for block in range(max(blocks, 1)):
        items = names(f"block{block}_items") if f"block{block}_items" in group else ids
        values[:, [column[name] for name in items]] = group[f"block{block}_values"].astype(
            np.float32
        )[:]
    return values, ids


def _frame_times(index: Any) -> np.ndarray | None:
    kind = np.array(index.attrs.get("kind", "")).astype(str).item()
    if kind == "integer":
        return None
    unit = re.search(r"\[(\w+)", kind)
    return index[:].astype(f"datetime64[{unit[1] if unit else 'ns'}]").astype("datetime64[s]")


def _frame_series(
    values: np.ndarray, ids: list[str], times: np.ndarray | None, in_utc: bool, cfg: DataArgs
) -> Series:
    from extras.tables.grid import on_grid
    from extras.tables.zones import converted

    if cfg.channel not in ("", "0"):
        raise UserError(f"{cfg.data} is a pandas frame, with one channel: leave --channel out")
    if times is None and cfg.layout == "sensor-rows":
        values = np.ascontiguousarray(values.T)  # (steps, sensors)
        ids = [str(n) for n in range(values.shape[1])]
    elif times is None:
        check_rows_are_steps(values.shape, cfg)
    elif cfg.layout == "sensor-rows":
        raise UserError(f"each row of {cfg.data} has a time, and is no sensor: add --layout wide")
    time = "the order of the rows" if times is None else "its index"
    say(f"read as a pandas frame. Time: {time}. Sensors: {len(ids):,}, a column each.")
    blank_markers(values, cfg)
    if times is None:
        return Series(values, ids)
    offsets = np.zeros(len(times), "timedelta64[s]") if in_utc else None
    if offsets is not None and cfg.time_zone:
        times, offsets = converted(times, offsets, cfg.time_zone)
    elif in_utc:
        say("note: the times are stored in UTC, and are taken so (--time-zone converts them)")
    return on_grid(values, ids, times, offsets, cfg)
