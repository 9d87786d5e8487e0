"""A forecast, and the file that it is written to."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from data import Series, UserError
from extras.install.optional import require
from extras.serve import target
from extras.serve.bounded import Bounded
from extras.serve.picture import figure_of
from extras.tables.zones import as_tzinfo
from harness.messages import say

FORMULA_STARTS = ("=", "+", "-", "@")
EXCEL_COLUMNS = 16_384
CONTROL_CHARACTERS = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"  # a workbook cannot hold them
PACKAGES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}

Columns = list[tuple[str, np.ndarray]]  # each with its name


@dataclass
class Forecast(Bounded):
    """`values` is (horizon, sensors), and NaN for a sensor that has no forecast."""

    notes: list[str] = field(default_factory=list)  # of `predict`: all that it said, or would have
    recent: Series | None = field(default=None, repr=False)  # the readings that it follows

    def arrays(self) -> dict[str, np.ndarray]:
        """All that stands beside the forecast, by name."""
        found: dict[str, np.ndarray] = {}
        if len(self.intervals) > 1:
            for level, (lower, upper) in self.intervals.items():
                found |= {f"lower_{level:g}": lower, f"upper_{level:g}": upper}
        elif self.lower is not None and self.upper is not None:
            found = {"lower": self.lower, "upper": self.upper}
        return found if self.actual is None else found | {"actual": self.actual}

    def to_frame(self) -> Any:
        """A pandas frame with a row for each time and sensor."""
        require("tables", "to_frame()", "pandas")
        import pandas as pd

        when = pd.Index(_first_column(self))
        if self.zone and self.times is not None:
            when = pd.to_datetime(self.stamps, utc=True).tz_convert(as_tzinfo(self.zone))
        keys = {_first_heading(self): when.repeat(len(self.ids)), "sensor": self.ids * len(when)}
        arrays = {"forecast": self.values} | self.arrays()
        return pd.DataFrame(keys | {name: array.ravel() for name, array in arrays.items()})

    def plot(self, sensors: Sequence[str] | str = (), title: str = "") -> Any:
        """A matplotlib figure of these sensors, or else of up to six of all sizes."""
        require("plots", "plot()", "matplotlib")
        names = [sensors] if isinstance(sensors, str) else list(map(str, sensors))
        if unknown := [name for name in names if name not in self.ids]:
            raise UserError(f"there is no sensor {unknown[0]}: see the forecast's ids")
        assert self.recent is not None
        level = next(iter(self.intervals), 0)
        return figure_of(self.recent, self, level, title, list(map(self.ids.index, names)))


def check_target(path: Path, *sources: str) -> None:
    """Refuse a name that no forecast can have, or one of the `sources`."""
    target.check_free(path, False, list(sources), 0, overwrite=True)
    if path.suffix.lower() in PACKAGES:
        require("tables", f"writing {path}", PACKAGES[path.suffix.lower()])


def write_csv(result: Series, path: Path, source: str) -> None:
    """A row for each step, and a column for each sensor; with an interval, three.

    The ending of `path` may ask for another format than CSV.
    """
    check_target(path, source)
    save(result, path, content_of(result, path))


def content_of(result: Series, path: Path) -> bytes:
    columns = _columns(result)
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        return _workbook(result, columns)
    if suffix == ".parquet":
        return _parquet(result, columns)
    return _text(result, columns, "\t" if suffix == ".tsv" else ",")


def save(result: Series, path: Path, content: bytes) -> None:
    target.deliver(path, lambda file: file.write(content))
    say(f"wrote {len(result.values)} steps x {len(result.ids)} sensors to {path}")


def _columns(result: Series) -> Columns:
    arrays = {"": result.values}
    if isinstance(result, Forecast):
        arrays |= {f"_{name}": array for name, array in result.arrays().items()}
    columns = [
        (name + ending, array[:, sensor])
        for sensor, name in enumerate(result.ids)
        for ending, array in arrays.items()
    ]
    if len(dict(columns)) < len(arrays) * len(set(result.ids)):
        raise UserError(
            "a sensor is named as another one's column (_lower, _upper, _actual): rename it"
        )
    return columns


def _text(result: Series, columns: Columns, delimiter: str) -> bytes:
    names, arrays = zip(*columns, strict=True)
    text = io.StringIO()
    table = csv.writer(text, delimiter=delimiter)
    table.writerow([_first_heading(result), *map(as_text, names)])
    for label, row in zip(row_labels(result), np.stack(arrays, 1), strict=True):
        table.writerow([label, *map(as_number, row)])
    return text.getvalue().encode()


def _workbook(result: Series, columns: Columns) -> bytes:
    """Ids are cells of text. Times are dates, unless they have an offset: Excel knows no zones."""
    from openpyxl import Workbook

    if len(columns) >= EXCEL_COLUMNS:
        cause = f"{len(columns) + 1:,} columns are more than Excel's {EXCEL_COLUMNS:,}"
        raise UserError(f"{cause}: let --to name a .csv or a .parquet")
    names, arrays = zip(*columns, strict=True)
    book = Workbook()
    book.properties.creator = book.properties.lastModifiedBy = target.SIGNATURE
    sheet = book.active
    sheet.title = "forecast"
    sheet.append([_first_heading(result), *(re.sub(CONTROL_CHARACTERS, " ", n) for n in names)])
    for cell in sheet[1]:
        cell.data_type = "s"  # even if it starts like a formula
        cell.number_format = "@"
    labels = row_labels(result) if result.zone else _first_column(result).tolist()
    for label, row in zip(labels, np.stack(arrays, 1), strict=True):
        sheet.append([label, *(None if np.isnan(x) else float(as_number(x)) for x in row)])
    sheet.column_dimensions["A"].width = 26
    sheet.freeze_panes = "B2"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _parquet(result: Series, columns: Columns) -> bytes:
    import pyarrow
    from pyarrow import parquet

    names, arrays = zip(*columns, strict=True)
    first = pyarrow.array(_first_column(result))
    if result.zone and result.times is not None:
        zoned = pyarrow.timestamp("s", as_tzinfo(result.zone))
        first = pyarrow.array(row_labels(result)).cast(zoned)
    heading = _first_heading(result)
    while heading in names:  # pandas opens no file that has a name twice
        heading += "_"
    table = pyarrow.table([first, *arrays], names=[heading, *names])
    content = io.BytesIO()
    parquet.write_table(table.replace_schema_metadata({target.SIGNATURE: ""}), content)
    return content.getvalue()


def _first_heading(result: Series) -> str:
    return "step" if result.times is None else "time"


def _first_column(result: Series) -> np.ndarray:
    return np.arange(1, len(result.values) + 1) if result.times is None else result.times


def row_labels(result: Series) -> list[str]:
    if result.times is not None and isinstance(result, Forecast):
        return result.stamps
    return [str(label) for label in _first_column(result)]


def as_text(name: str) -> str:
    """A leading quote keeps a spreadsheet from running an id as a formula."""
    return "'" + name if name.lstrip().startswith(FORMULA_STARTS) else name


def as_number(value: np.floating) -> str:
    """The fewest digits that give the number back, and no exponent."""
    return "" if np.isnan(value) else np.format_float_positional(value, trim="0")
