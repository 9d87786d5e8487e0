"""Readings that are not a plain array: the field's own containers here, and tables in tables/."""

import json
import re
from pathlib import Path

import numpy as np

from data import DataConfig, Series, UserError, array_series, check_size, say
from extras.optional import require


def read_readings(path: Path, cfg: DataConfig) -> Series:
    if path.is_dir() or path.name in ("data.dat", "desc.json"):
        return read_basicts(path if path.is_dir() else path.parent, cfg)
    if path.suffix.lower() == ".npz":
        return read_standardised(path, cfg)
    require("tables", f"reading {path}", "pandas")
    if path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return read_hdf(path, cfg)
    from extras.tables.series import read_table

    return read_table(path, cfg)


def read_basicts(folder: Path, cfg: DataConfig) -> Series:
    try:
        description = json.loads((folder / "desc.json").read_bytes())
        shape = tuple(int(size) for size in description["shape"])
        minutes = next((float(value) for key, value in description.items() if key.startswith("frequency")), 0)
        if len(shape) not in (2, 3) or (folder / "data.dat").stat().st_size != 4 * np.prod(shape):
            raise ValueError(f"data.dat is not {shape} in float32")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"{folder} is no BasicTS folder with desc.json and data.dat ({error}): name a file") from None
    series = array_series(np.memmap(folder / "data.dat", np.float32, "r", shape=shape), cfg.channel)
    series.interval = round(60 * minutes)
    return series


def read_standardised(path: Path, cfg: DataConfig) -> Series:
    """LargeST's his.npz, whose first channel is stored as (reading - mean) / std."""
    with np.load(path) as archive:
        if not {"data", "mean", "std"} <= set(archive):
            raise UserError(f"{path} holds {', '.join(archive) or 'nothing'}: save the readings under the key data")
        series, mean, std = array_series(archive["data"], cfg.channel), archive["mean"], archive["std"]
    if cfg.channel in ("", "0"):
        say("note: the file is standardised; its mean and std put it back in original units")
        series.values *= std
        series.values += mean
        series.values[np.abs(series.values) < 1e-5 * std] = 0  # rounding must not hide a zero from --missing 0
    return series


def read_hdf(path: Path, cfg: DataConfig) -> Series:
    """A frame as pandas stores it, read with h5py since pandas cannot open its own old files; or a plain dataset."""
    require("tables", f"reading {path}", "h5py")
    import h5py

    from extras.tables.grid import on_grid

    def names(dataset: h5py.Dataset) -> list[str]:
        return [name.decode() if isinstance(name, bytes) else str(name) for name in dataset[:]]

    try:
        with h5py.File(path) as file:
            if cfg.sheet not in file and (cfg.sheet or len(file) != 1):
                raise UserError(f"{path} holds {', '.join(file) or 'nothing'}: choose one with --sheet")
            group = file[cfg.sheet or next(iter(file))]
            if isinstance(group, h5py.Dataset) and group.ndim in (2, 3):
                return array_series(group, cfg.channel)
            ids, index = names(group["axis0"]), group["axis1"]
            check_size(len(index), len(ids))
            values, column = np.empty((len(index), len(ids)), np.float32), {name: n for n, name in enumerate(ids)}
            for block in range(max(sum(key.endswith("_values") for key in group), 1)):  # one for each dtype
                items = names(group[f"block{block}_items"]) if f"block{block}_items" in group else ids
                values[:, [column[name] for name in items]] = group[f"block{block}_values"].astype(np.float32)[:]
            kind = np.array(index.attrs.get("kind", "")).astype(str).item()
            if kind == "integer":
                return Series(values, ids)
            if "tz" in index.attrs:
                say("note: the times are stored in UTC, and are taken so")
            unit = re.search(r"\[(\w+)", kind)
            times = index[:].astype(f"datetime64[{unit[1] if unit else 'ns'}]").astype("datetime64[s]")
    except UserError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise UserError(f"{path} is cut off, or no frame in pandas' fixed format ({error}): save it as CSV") from None
    return on_grid(values, ids, times, None, cfg)
