"""A table beside the readings: its cells, the flags that reach it, and messages that name it."""

import os
import re
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any, TypeVar

from data import DataArgs, UserError
from extras.install.optional import require
from extras.serve.inputs import data_name
from harness import Settings
from harness.arguments import spelled
from harness.messages import say

_SHARED = ("date_order", "decimal", "encoding", "sheet", "time_zone")  # the rest are the readings'
_REACHING = "|".join(map(spelled, (*_SHARED, "holidays", "covariates")))
_OTHER_FLAG = rf"(?<=[ (])(?!{_REACHING})--[a-z]"
_ARRAYS = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat", ".dat", ".json")

_Read = TypeVar("_Read")


def has_cells(source: Any) -> bool:
    """Whether it is a frame, or files that are no arrays."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "iloc")
    path = Path(source)
    if path.is_dir():  # such as BasicTS's
        return not any(file.suffix in (".dat", ".npy") for file in path.iterdir())
    return path.exists() and path.suffix.lower() not in _ARRAYS


def cells_of(source: Any, cfg: DataArgs) -> Any:
    require("tables", f"reading {cfg.data}", "pandas")
    from extras.tables.files import frame_cells, read_cells
    from extras.tables.folder import read_folder

    if hasattr(source, "iloc"):
        return frame_cells(source.to_frame() if source.ndim == 1 else source)
    return (read_folder if os.path.isdir(source) else read_cells)(Path(source), cfg)


def read_beside(
    flag: str, source: Any, flags: Settings, read: Callable[[DataArgs], _Read]
) -> _Read:
    """Under the shared flags; or without them, if they fit the readings alone."""
    name = data_name(source)
    if isinstance(source, str | os.PathLike) and not os.path.exists(source):
        raise UserError(f"{flag} {name} is no file: check its name")
    shared = {key: flags[key] for key in _SHARED if key in flags}
    errors = []
    for given in shared, dict(time_zone=shared.get("time_zone", "")):
        try:
            with redirect_stdout(StringIO()) as said:
                found = read(DataArgs(data=name, **given))
        except UserError as error:
            errors.append(str(error))
            continue
        for line in dict.fromkeys(said.getvalue().splitlines()):
            line = re.sub(rf" \([^()]*{_OTHER_FLAG}[^()]*\)", "", line)
            say(line.replace("note: ", f"note: {name}: ", 1))
        return found
    message = re.sub(rf": (?:(?!: ).)*{_OTHER_FLAG}.*", ": mend the table", errors[0])
    raise UserError(message if name in message else f"{flag} {name}: {message}")
