"""A forecast, and the file that it is written to."""

import csv
import io
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from data import Series
from harness.console import UserError, say
from harness.files import write

FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass
class Forecast(Series):
    """`values` is (horizon, sensors), and NaN for a sensor that has no forecast."""

    lower: np.ndarray | None = None  # the interval, if a level was asked for
    upper: np.ndarray | None = None
    stamps: list[str] = field(default_factory=list)  # `times` as text, with their offsets from UTC


def check_target(path: Path, *sources: str) -> None:
    taken = any(path.resolve() == Path(source).resolve() for source in sources)
    if taken or path.suffix == ".pt":
        cause = f"--to {path} would replace the readings or a checkpoint"
        raise UserError(f"{cause}: name another file")
    if any(path.resolve().parent == Path(source).resolve() for source in sources):
        raise UserError(f"--to {path} would be read as readings next time: name another folder")
    if path.suffix.lower() == ".png":
        raise UserError(f"--to {path} is the table, with the picture beside it: name a .csv")
    if path.is_dir():
        raise UserError(f"--to {path} is a folder: name a file, such as {path / 'forecast.csv'}")


def write_csv(result: Series, path: Path, source: str) -> None:
    """A row for each step, and a column for each sensor; with an interval, three."""
    check_target(path, source)
    arrays = {"": result.values}
    if isinstance(result, Forecast) and result.lower is not None and result.upper is not None:
        arrays |= {"_lower": result.lower, "_upper": result.upper}
    names = [as_text(name) + ending for name in result.ids for ending in arrays]
    if len(set(names)) < len(arrays) * len(set(result.ids)):
        raise UserError("a sensor is named as another one's bound (_lower, _upper): rename it")
    cells = np.stack(list(arrays.values()), axis=2).reshape(len(result.values), -1)

    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["step" if result.times is None else "time", *names])
    for label, row in zip(row_labels(result), cells, strict=True):
        table.writerow([label, *map(as_number, row)])
    write(path, lambda file: file.write(text.getvalue().encode()))
    say(f"wrote {len(result.values)} steps x {len(result.ids)} sensors to {path}")


def row_labels(result: Series) -> list[str]:
    if result.times is None:
        return [str(step) for step in range(1, len(result.values) + 1)]
    return result.stamps if isinstance(result, Forecast) else [str(time) for time in result.times]


def as_text(name: str) -> str:
    """A leading quote keeps a spreadsheet from running an id as a formula."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) else name


def as_number(value: np.floating) -> str:
    """The fewest digits that give the number back, and no exponent."""
    return "" if np.isnan(value) else np.format_float_positional(value, trim="0")
