"""Files that hold arrays by name, MATLAB's and HDF5: which array it is, and what its axes are."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data import DAY, DataArgs, Series, UserError
from extras.install.optional import require
from extras.tables.names import listed
from harness.checks import TABLE_FLAGS, note_unused
from harness.messages import say
from harness.reading import laid_out

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")  # how its classes' names begin


def matlab_arrays(path: Path) -> dict[str, np.ndarray]:
    """The file's arrays of numbers, with the axes that MATLAB shows. A struct's are struct/field."""
    require("tables", f"reading {path}", "scipy", "h5py")
    import h5py
    from scipy.io import loadmat

    try:
        if not h5py.is_hdf5(path):
            return dict(_numbers_in(loadmat(path, appendmat=False, struct_as_record=False)))
        with h5py.File(path) as file:  # version 7.3, which stores the axes in reverse
            names: list[str] = []
            file.visit(names.append)
            return {name: file[name][()].T for name in names if _is_matlab_array(file[name])}
    except MemoryError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise UserError(f"{path} is cut off, or no MATLAB file ({error}): save it again") from None


def _numbers_in(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        array = value.toarray() if hasattr(value, "toarray") else value  # it may be sparse
        if name.startswith("_") or not isinstance(array, np.ndarray):
            continue
        if array.dtype.kind in "biuf":
            yield prefix + name, array
        elif array.size == 1 and hasattr(array.item(), "_fieldnames"):
            yield from _numbers_in(vars(array.item()), f"{prefix}{name}/")


def _is_matlab_array(member: Any) -> bool:
    kind = np.array(member.attrs.get("MATLAB_class", "")).astype(str).item()
    is_inner = member.name.startswith("/#")  # the parts of cells and objects
    return hasattr(member, "shape") and kind.startswith(_MATLAB_NUMBERS) and not is_inner


def read_matlab(path: Path, cfg: DataArgs) -> Series:
    arrays = matlab_arrays(path)
    if not arrays:
        raise UserError(f"{path} holds no array of numbers: convert a table with table2array")
    name = chosen(path, {name: array.shape for name, array in arrays.items()}, cfg)
    return array_readings(arrays[name], name, cfg)


def chosen(path: Path, shapes: dict[str, tuple[int, ...]], cfg: DataArgs) -> str:
    """The member that --sheet names, or else the only one that is more than a list."""
    if cfg.sheet in shapes:
        return cfg.sheet
    lists = [name for name, shape in shapes.items() if shape and max(shape) == np.prod(shape)]
    others = [name for name in shapes if name not in lists] or lists
    if cfg.sheet or len(others) != 1:
        members = listed(f"{name} {shape or ''}".strip() for name, shape in shapes.items())
        raise UserError(f"{path} holds {members or 'nothing'}: choose one with --sheet")
    if len(shapes) > 1:
        say(f"note: of {listed(shapes)}, the readings are {others[0]} (--sheet overrules this)")
    return others[0]


def array_readings(array: np.ndarray, name: str, cfg: DataArgs) -> Series:
    """Each cell of a grid is a sensor, numbered row by row."""
    is_grid = array.ndim == 4 and array.shape[1] == min(array.shape[1:])
    if array.dtype.kind not in "biuf" or not (array.ndim in (2, 3) or is_grid):
        raise UserError(
            f"{name} in {cfg.data} is {array.dtype} {array.shape}: save numbers as"
            " (steps, sensors[, channels]), or a grid as (steps, channels, rows, columns)"
        )
    if is_grid:
        if cfg.layout == "sensor-rows":
            raise UserError(f"{name} in {cfg.data} is a grid, {array.shape}: leave --layout out")
        say("read as a grid. Sensors: its {} x {} cells, row by row.".format(*array.shape[2:]))
        array = array.reshape(*array.shape[:2], -1).swapaxes(1, 2)  # (steps, cells, channels)
        cfg = replace(cfg, layout="wide")
    note_table_flags(cfg, "sheet")
    return laid_out(array, cfg)


def note_table_flags(cfg: DataArgs, *used: str) -> None:
    given = [name for name in sorted(TABLE_FLAGS) if getattr(cfg, name) != getattr(DataArgs, name)]
    if cfg.layout in ("long", "day-rows"):
        given.append("layout")
    used += ("keep_columns",)  # a trained model's ids come in it
    note_unused(dict.fromkeys(given), used, "the data is not a table")


def with_slot_dates(series: Series, stamps: np.ndarray, cfg: DataArgs) -> Series:
    """The field's grids list a day and its slot for each step: 2024020501 begins at midnight."""
    import pandas as pd

    from extras.tables.grid import on_grid

    text = pd.Series(stamps.ravel().astype(str))
    parts = text.str.extract(r"^(\d{8})(\d{2,3})$")
    days = pd.to_datetime(parts[0], format="%Y%m%d", errors="coerce")
    if len(days) != len(series.values) or days.isna().any():
        say("note: date is left out, as it is not like 2024020501 for each step (see --start-time)")
        return series
    slots = parts[1].astype(int).to_numpy()
    slots = slots - min(slots.min(), 1)
    count = slots.max() + 1
    if not cfg.seconds and (DAY % count or days.nunique() == 1):
        raise UserError(f"the dates of {cfg.data} number {count} slots: give their --interval")
    interval = cfg.seconds or DAY // count
    if count * interval > DAY:
        raise UserError(f"a day of {cfg.data} has {count} slots: check --interval")
    times = days.to_numpy("datetime64[s]") + interval * slots
    return on_grid(series.values, series.ids, times, None, cfg)
