"""Where --predict writes, and whether what is there is a forecast of ours, which it may replace."""

import csv
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from data import UserError
from extras.plots.signing import is_signed
from extras.serve.receipts import is_as_written, outline, receipt, write_receipt
from harness.disk import check_replaceable, write

SIGNATURE = "stdmae forecast"  # in the metadata of a workbook, a Parquet file and a picture
USUAL_NAME = "forecast.csv"
USUAL_ROWS = 384  # a CSV file that is longer than this, and than the horizon, is taken for readings
FORMATS = "name a .csv, .tsv, .xlsx or .parquet"
# Endings that promise a format which is not written. Any other gets CSV.
OTHER_FORMATS = ".xls .xlsm .ods .json .npy .npz .h5 .hdf5 .feather .arrow .pkl .pq .html .pdf .svg"
OTHER_FORMATS += " .jpg .jpeg .gz .bz2 .xz .zst .zip"
LABEL = r"\d+|\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d([+-][\d:]+)?"
NUMBER = r"(-?\d+\.\d+)?"
UNSIGNED_WIDTH = 1210  # pixels, of the pictures that earlier releases drew
_NOT_OURS = ", though it is no forecast of ours, or has been changed. Another --to keeps it"
_UNREADABLE = (OSError, ValueError, KeyError, ImportError, csv.Error, zipfile.BadZipFile)


def table_path(to: str) -> Path:
    """A folder, or a name that ends like one, gets a file inside it."""
    path = Path(to)
    return path / USUAL_NAME if path.is_dir() or to.endswith(("/", os.sep)) else path


def picture_path(table: Path) -> Path | None:
    return None if is_stream(table) else table.with_suffix(".png")


def is_stdout(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(1))
    except OSError:
        return False


def is_stream(path: Path) -> bool:
    """A pipe or a device is written to, and never replaced."""
    return is_stdout(path) or (path.exists() and not path.is_file() and not path.is_dir())


def check_name(path: Path, sources: Iterable[str]) -> None:
    suffix = path.suffix.lower()
    if suffix == ".pt":
        raise UserError(f"--to {path} would replace a checkpoint, or pass for one: {FORMATS}")
    if suffix == ".png":
        raise UserError(f"--to {path} is the table, with the picture beside it: {FORMATS}")
    if suffix in OTHER_FORMATS.split():
        raise UserError(f"--to {path}: a forecast is not written as {suffix}: {FORMATS}")
    if path.is_dir():
        raise UserError(f"--to {path} is a folder: name a file, such as {path / USUAL_NAME}")
    for file in filter(Path.is_file, path.parents):
        raise UserError(f"--to {path}: {file} is a file, and no folder. Name another place")
    for folder in filter(Path.is_dir, map(Path, filter(None, sources))):
        if path.resolve().is_relative_to(folder.resolve()):
            cause = f"--to {path} lies among the readings, and would be read as some next time"
            raise UserError(f"{cause}: name a file outside {folder}")


def check_free(table: Path, drawn: bool, sources: list[str], rows: int, overwrite: bool) -> None:
    """Refuse to replace an input; and without `overwrite`, all but our own table and picture."""
    picture = picture_path(table)
    if picture is None:
        return
    check_name(table, sources)
    ours = is_forecast(table, rows)
    check_replaceable([table], sources, overwrite or ours, _NOT_OURS)
    if drawn:
        check_replaceable(
            [picture],
            sources,
            overwrite or is_our_picture(picture, ours),
            " with the forecast's picture. Another --to keeps it",
        )


def check_succession(table: Path, content: bytes) -> None:
    """Earlier releases left no receipt. Their table must be the new one, but for its numbers."""
    if is_stream(table) or not table.exists() or is_as_written(table):
        return
    suffix = table.suffix.lower()
    try:
        alike = outline(table.read_bytes(), suffix) == outline(content, suffix)
    except _UNREADABLE:
        alike = False
    check_replaceable([table], [], alike and is_forecast(table), _NOT_OURS)


def deliver(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    if is_stdout(path):  # opening it anew would empty a file that the shell appends to
        with open(sys.__stdout__.fileno(), "wb", closefd=False) as stream:  # type: ignore[union-attr]
            fill(stream)
    elif is_stream(path):
        with path.open("wb") as stream:
            fill(stream)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path, fill)
        write_receipt(path)


def is_forecast(path: Path, rows: int = sys.maxsize) -> bool:
    """Whether --predict wrote this file, and no other program has saved it since."""
    if not path.is_file():
        return False
    if receipt(path).exists():
        return is_as_written(path)
    try:
        if path.suffix.lower() == ".xlsx":
            with zipfile.ZipFile(path) as workbook:
                properties = workbook.read("docProps/core.xml").decode()
            return properties.count(SIGNATURE) == 2  # as its author, and as the last to save it
        if path.suffix.lower() == ".parquet":
            from pyarrow import parquet

            return SIGNATURE.encode() in (parquet.read_schema(path).metadata or {})
        return has_our_form(path, max(rows, USUAL_ROWS))
    except _UNREADABLE:
        return False


def has_our_form(path: Path, most_rows: int) -> bool:
    """Text has no place for a signature. But spreadsheets and pandas write it otherwise."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with path.open(encoding="utf-8", newline="") as file:
        if file.read(5) not in ("time" + delimiter, "step" + delimiter):
            return False
        names = next(csv.reader(file, delimiter=delimiter), [])
        row = re.compile(f"({LABEL})({delimiter}{NUMBER}){{{len(names)}}}\r\n")
        count = 0
        for count, line in enumerate(file, 1):
            if count > most_rows or not row.fullmatch(line):
                return False
    return count > 0


def is_our_picture(path: Path, beside_our_table: bool) -> bool:
    if is_signed(path, SIGNATURE, 0) and receipt(path).exists():
        return is_as_written(path)
    return is_signed(path, SIGNATURE, UNSIGNED_WIDTH if beside_our_table else 0)
