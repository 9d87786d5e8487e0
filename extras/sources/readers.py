"""Readings that are not a plain array: the field's own containers here, and tables in tables/."""

import json
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from data import Series, UserError, array_series, check_size, say
from extras.install.optional import require
from extras.trainer.sources import DataConfig

if TYPE_CHECKING:
    import pandas as pd

BASICTS_FILES = ("data.dat", "desc.json")


def read_readings(path: Path, cfg: DataConfig) -> Series:
    if path.name in BASICTS_FILES:
        return read_basicts(path.parent, cfg)
    if any((path / name).exists() for name in BASICTS_FILES):
        return read_basicts(path, cfg)
    if path.suffix.lower() == ".npz":
        return read_standardised(path, cfg)
    require("tables", f"reading {path}", "pandas")
    if path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return read_hdf(path, cfg)
    from extras.tables.series import read_table

    return read_table(path, cfg)


def read_frame(frame: "pd.DataFrame", cfg: DataConfig) -> Series:
    """A DataFrame, in any layout that a table may have. It is left as it is."""
    from extras.tables.files import frame_cells
    from extras.tables.series import from_cells

    try:
        return from_cells(frame_cells(frame), cfg)
    except UserError as error:
        raise UserError(f"{cfg.data}: {error}") from None


def read_basicts(folder: Path, cfg: DataConfig) -> Series:
    try:
        description = json.loads((folder / "desc.json").read_bytes())
        shape = tuple(int(size) for size in description["shape"])
        minutes = next(
            (float(value) for key, value in description.items() if key.startswith("frequency")), 0
        )
        if len(shape) not in (2, 3) or (folder / "data.dat").stat().st_size != 4 * math.prod(shape):
            raise ValueError(f"data.dat is not {shape} in float32")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{folder} is no BasicTS folder with desc.json and data.dat ({error}): name a file"
        ) from None
    series = array_series(np.memmap(folder / "data.dat", np.float32, "r", shape=shape), cfg.channel)
    series.interval = round(60 * minutes)
    say(
        "read as a BasicTS folder. Time: the order of the rows. Readings:"
        f" channel {cfg.channel or 0}."
    )
    return series


def read_standardised(path: Path, cfg: DataConfig) -> Series:
    """LargeST's his.npz, whose first channel is stored as (reading - mean) / std."""
    with np.load(path) as archive:
        if not {"data", "mean", "std"} <= set(archive):
            raise UserError(
                f"{path} holds {', '.join(archive) or 'nothing'}:"
                " save the readings under the key data"
            )
        series, mean, std = (
            array_series(archive["data"], cfg.channel),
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


def read_hdf(path: Path, cfg: DataConfig) -> Series:
    """A plain dataset, or a pandas frame. pandas cannot open its own old files, so h5py does."""
    require("tables", f"reading {path}", "h5py")
    import h5py

    try:
        with h5py.File(path) as file:
            if cfg.sheet not in file and (cfg.sheet or len(file) != 1):
                raise UserError(
                    f"{path} holds {', '.join(file) or 'nothing'}: choose one with --sheet"
                )
            group = file[cfg.sheet or next(iter(file))]
            if isinstance(group, h5py.Dataset) and group.ndim in (2, 3):
                return array_series(group, cfg.channel)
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
    values: np.ndarray, ids: list[str], times: np.ndarray | None, in_utc: bool, cfg: DataConfig
) -> Series:
    from extras.tables.grid import on_grid
    from extras.tables.markers import blank_markers
    from extras.tables.zones import converted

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
