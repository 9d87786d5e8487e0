"""From a file to its cells: CSV in any encoding, delimiter or compression, Excel, Parquet."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from extras.install.optional import require
from extras.tables.numbers import as_text, is_typed
from harness.console import UserError, say
from harness.sources import DataConfig

MAX_BYTES = 2 * 10**9  # of text, once unpacked
PARQUET = b"PAR1"  # how such a file starts
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
ZIP = b"PK\x03\x04"
PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
}
MARKS |= {codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8"}
LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
FULL_WIDTH = {0xFEE0 + code: code for code in range(33, 127)}  # East Asian forms of ASCII
DAMAGE = (
    ValueError,
    KeyError,
    EOFError,
    OSError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


class NoRows(UserError):
    """An empty table: alone it is refused, and in a folder it is left out."""


def read_cells(path: Path, cfg: DataConfig) -> pd.DataFrame:
    """All of a file's cells, with columns numbered.

    Its attrs may hold `names`, if the format itself has a header; `point`, if the format makes
    1.234 a fraction; and `zone`, if the format names the times' zone.
    """
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(OLD_EXCEL):
        raise UserError(f"{path} is an old or locked Excel file: save it as .xlsx or CSV")
    try:
        if start.startswith(PARQUET):
            return read_parquet(path)
        if start.startswith(ZIP):
            return read_zip(path, cfg)
        return read_text(decode(unpack(path, start), path, cfg.encoding), path)
    except UserError:
        raise
    except DAMAGE as error:
        cause = " ".join(str(error).split())
        raise UserError(f"{path} is cut off or damaged ({cause}): save it again") from None


def read_zip(path: Path, cfg: DataConfig) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        members = [member for member in members if not member.filename.startswith("__MACOSX")]
        check_bytes(path, sum(member.file_size for member in members))
        if "[Content_Types].xml" in archive.namelist():
            return read_excel(path, cfg)
        if len(members) != 1:
            raise UserError(
                f"{path} holds {len(members)} files: unpack it, and name the folder or one file"
            )
        return read_text(decode(archive.read(members[0]), path, cfg.encoding), path)


def unpack(path: Path, start: bytes) -> bytes:
    """A file's bytes, unpacked if its `start` shows that it is packed."""
    check_bytes(path, path.stat().st_size)
    opener = next((opener for magic, opener in PACKED.items() if start.startswith(magic)), open)
    blocks = []
    with opener(path, "rb") as file:
        for block in iter(lambda: file.read(2**16), b""):
            check_bytes(path, file.tell())
            blocks.append(block)
    return b"".join(blocks)


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise UserError(
            f"{path} has over {MAX_BYTES / 1e9:g} GB of text: save it as Parquet, HDF5 or .npy"
        )


def decode(raw: bytes, path: Path, encoding: str) -> str:
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), encoding)
    if not encoding and raw[:400].count(0) > len(raw[:400]) // 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise UserError(
                f"{path} cannot be read as {encoding} ({error}): set --encoding"
            ) from None
        say(
            "note: the file is not UTF-8 and is read as cp1252"
            " (if names look wrong, set --encoding)"
        )
        # Byte by byte, so that a file joined from parts in both encodings comes out right too.
        text = raw.decode("utf-8", "surrogateescape").translate(LEGACY)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise UserError(
            f"{path} is no table in a known format: give CSV, Excel, Parquet, HDF5, .npy or .npz"
        )
    return re.sub(r"\r+\n?", "\n", text)


def normal(text: str) -> str:
    """One spelling for characters that have several."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(FULL_WIDTH)


def find_delimiter(lines: list[str]) -> str:
    """The first that cuts most lines. The comma comes late: it may be a decimal one."""
    for delimiter in "\t;|, ":
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            return delimiter
    return ","


def read_text(text: str, path: Path) -> pd.DataFrame:
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if declared:
        text = text[declared.end() :]
    lines = [line for line in text.split("\n") if line.strip(" ")]
    if not lines:
        raise NoRows(f"{path} is empty")
    delimiter = declared[1] if declared else find_delimiter(lines[:: len(lines) // 200 + 1])
    # An empty first row, as wide as any, tells pandas how many columns to expect.
    if delimiter == " ":
        empty_row = '"" ' * (1 + max(len(line.split()) for line in lines))
    else:
        empty_row = delimiter * max(line.count(delimiter) for line in lines)
    cells = pd.read_csv(
        io.BytesIO("\n".join([empty_row, *lines]).encode()),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    return tidy(cells[1:], point=delimiter in ", ")


def read_excel(path: Path, cfg: DataConfig) -> pd.DataFrame:
    require("tables", f"reading {path}", "openpyxl")
    with path.open("rb") as file:
        sheets = pd.read_excel(
            file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    name = cfg.sheet or max(sheets, key=lambda name: sheets[name].size)
    if name not in sheets:
        raise UserError(f"{path} has no sheet {name}: --sheet takes {', '.join(sheets)}")
    if not cfg.sheet and sum(sheet.size > 0 for sheet in sheets.values()) > 1:
        say(
            f"note: of the sheets {', '.join(sheets)}, only the largest, {name}, is read"
            " (--sheet overrules this)"
        )

    def text(cell: Any) -> str:
        if isinstance(cell, timedelta):  # a time of day, formatted as a duration
            return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
        return "" if pd.isna(cell) else str(cell)

    cells = sheets[name].map(text)
    return tidy(
        cells.loc[:, (cells != "").any().cummax()], point=True
    )  # a table need not start in column A


def read_parquet(path: Path) -> pd.DataFrame:
    require("tables", f"reading {path}", "pyarrow")
    return frame_cells(pd.read_parquet(path))


def frame_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame's cells. Its index counts as a column, unless it only numbers the rows."""
    only_numbers = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    if isinstance(frame.columns, pd.MultiIndex):
        names = ["/".join(filter(None, map(str, parts))) for parts in frame.columns]
        frame = frame.set_axis(names, axis=1)
    is_copy = all(name in frame for name in frame.index.names)  # of columns that the frame has too
    frame = frame.reset_index(drop=only_numbers or is_copy)
    columns = [column for _, column in frame.items()]
    zones = [
        str(column.dt.tz) for column in columns if isinstance(column.dtype, pd.DatetimeTZDtype)
    ]
    # Numbers stay numbers, which spares a large file its way through text.
    columns = [column if is_typed(column) else as_text(column) for column in columns]
    cells = pd.DataFrame(dict(enumerate(columns)))
    cells.attrs.update(point=True, names=[str(name).strip() for name in frame])
    if zones and re.fullmatch(r"[A-Za-z]+/[\w/+-]+", zones[0]):
        cells.attrs["zone"] = zones[0]
    return cells


def tidy(cells: pd.DataFrame, point: bool) -> pd.DataFrame:
    """Trim each cell, and drop the empty columns at the right."""
    codes, texts = pd.factorize(cells.to_numpy(object, na_value="").ravel())
    trimmed = np.array([tidy_cell(str(text)) for text in texts], object)
    filled = (trimmed != "")[codes].reshape(cells.shape).any(axis=0)
    width = len(np.trim_zeros(filled, "b"))
    cells = pd.DataFrame(trimmed[codes].reshape(cells.shape)[:, :width], dtype=str)
    cells.attrs["point"] = point
    return cells


def tidy_cell(text: str) -> str:
    text = normal(text).strip()
    if text.startswith(("=", "'")):  # a spreadsheet's ="text" and 'text
        return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", text)
    return text
