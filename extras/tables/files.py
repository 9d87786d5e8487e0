"""From a file to its cells: CSV in any encoding, delimiter or compression, Excel, Parquet."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from data import DataArgs, UserError
from extras.install.optional import require
from extras.tables.cut_off import note_cut_number
from extras.tables.numbers import as_text, is_typed
from extras.tables.stamps import is_date
from harness.messages import say
from harness.reading import MOST_SENSORS

MAX_BYTES = 2 * 10**9  # of text, once unpacked
PARQUET = b"PAR1"  # how such a file starts
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
ZIP = b"PK\x03\x04"
PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
PACKED |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_OTHER_PACKINGS = {rb"\x28\xb5\x2f\xfd": "zstd", rb"7z\xbc\xaf": "7z", rb"Rar!\x1a": "rar"}
_OTHER_PACKINGS |= {rb"\x04\x22\x4d\x18": "lz4", rb"(?s).{257}ustar[\0 ]": "tar"}
_OTHER_PACKINGS |= {rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|PK\x03\x04|PAR1": "one format inside another"}
_MOST_COLUMNS = MOST_SENSORS + 16  # the others are for the time
_LARGE = 10**7  # cells, above which a table must not be nearly empty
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
    SyntaxError,  # in a workbook's XML
    EOFError,
    OSError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


class NoRows(UserError):
    """An empty table: alone it is refused, and in a folder it is left out."""


def read_cells(path: Path, cfg: DataArgs) -> pd.DataFrame:
    """All of a file's cells, with columns numbered.

    Its attrs may hold `names`, if the format itself has a header; `point`, if the format makes
    1.234 a fraction; `zone`, if the format names the times' zone; and `prose`, the first rows in
    which a space follows a comma.
    """
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(OLD_EXCEL):
        raise UserError(f"{path} is an old or locked Excel file: save it as .xlsx or CSV")
    try:
        if start.startswith(PARQUET):
            return read_parquet(path, cfg.layout)
        if start.startswith(ZIP):
            return read_zip(path, cfg)
        return read_text(decode(unpack(path, start), path, cfg.encoding), path, cfg.layout)
    except UserError:
        raise
    except DAMAGE as error:
        cause = " ".join(str(error).split())
        raise UserError(f"{path} is cut off or damaged ({cause}): save it again") from None


def read_zip(path: Path, cfg: DataArgs) -> pd.DataFrame:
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
        return read_text(decode(archive.read(members[0]), path, cfg.encoding), path, cfg.layout)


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
    for magic, packing in _OTHER_PACKINGS.items():
        if re.match(magic, raw):
            raise UserError(f"{path} is packed as {packing}: unpack it first")
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), encoding)
    even_zeros = raw[0:400:2].count(0)
    odd_zeros = raw[1:400:2].count(0)
    if not encoding and abs(even_zeros - odd_zeros) > len(raw[:400]) // 4:  # UTF-16 without a mark
        encoding = "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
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
    text = re.sub(r"\r+\n?", "\n", text)
    if "\0" not in text:
        return text
    start = text[:4000].replace("\0", "")
    if len(re.findall("[\x01-\x08\x0e-\x1f]", start)) > len(start) / 100:
        raise UserError(
            f"{path} is no table in a known format: give CSV, Excel, Parquet, HDF5, .npy or .npz"
        )
    line = 1 + text.count("\n", 0, text.index("\0"))
    raise UserError(
        f"{path} has a NUL byte in line {line:,}, as after a crash while it was written:"
        " mend that line, or export the file again"
    )


def normal(text: str) -> str:
    """One spelling for characters that have several."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(FULL_WIDTH)


def find_delimiter(lines: list[str]) -> str:
    """The first that cuts most lines. The comma comes late: it may be a decimal one."""
    for delimiter in "\t;|, ":
        starts = (line[:10_000] for line in lines)  # csv limits the length of a cell
        rows = [
            next(csv.reader([start], delimiter=delimiter, skipinitialspace=True))
            for start in starts
        ]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            return delimiter
    return ","


def read_text(text: str, path: Path, layout: str = "auto") -> pd.DataFrame:
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if declared:
        text = text[declared.end() :]
    lines = [line for line in text.split("\n") if line.strip(" ")]
    if not lines:
        raise NoRows(f"{path} is empty")
    delimiter = declared[1] if declared else find_delimiter(lines[:: len(lines) // 200 + 1])
    if delimiter == " ":
        widths = [len(line.split()) for line in lines]
    else:
        lines = [_without_padding(line, delimiter) for line in lines]
        widths = [1 + line.count(delimiter) for line in lines]
    _check_spread(widths, path)
    if max(widths) > _MOST_COLUMNS and layout != "sensor-rows":
        _check_width(list(csv.reader(lines[:20], delimiter=delimiter, skipinitialspace=True)))
    # An empty first row, as wide as any, tells pandas how many columns to expect.
    empty_row = '"" ' * (1 + max(widths)) if delimiter == " " else delimiter * max(widths)
    cells = pd.read_csv(
        io.BytesIO("\n".join([empty_row, *lines]).encode()),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    cells = tidy(cells[1:], point=delimiter in ", ")
    if delimiter == ",":
        cells.attrs["prose"] = [
            n for n, line in enumerate(lines[:20]) if re.match(r'[^"]*, ', line)
        ]
    if not text.endswith("\n"):
        note_cut_number(cells, text[-100:], path.name)
    return cells


def _without_padding(line: str, delimiter: str) -> str:
    """A line without the long run of empty cells that a spreadsheet may add to it."""
    kept = line.rstrip(f'{delimiter} "')
    if len(line) - len(kept) < 100:
        return line
    return kept + '"' * (kept.count('"') % 2) + delimiter


def _check_spread(widths: Sequence[int], path: Path) -> None:
    """One stray cell, far to the right, must not make every row as long as its own."""
    size = len(widths) * max(widths, default=0)
    if size > max(_LARGE, 20 * sum(widths)):
        raise UserError(
            f"{path} spans {len(widths):,} rows and {max(widths):,} columns, over the limit of"
            f" {_LARGE:,} cells for a table that is nearly empty: delete the stray cell at its"
            f" bottom, or at the end of row {np.argmax(widths) + 1:,}"
        )


def _check_width(top: Sequence[Sequence[Any]]) -> None:
    """Refuse too many sensors before each column is looked at. Times may head any number."""
    longest = max(map(len, top))
    if longest <= _MOST_COLUMNS:
        return
    if not any(is_date(pd.Series(row[-200:], dtype=str)).mean() > 0.5 for row in top):
        raise UserError(
            f"the table has {longest:,} columns, and the limit is {MOST_SENSORS:,} sensors:"
            " split it, or add --layout sensor-rows if each row is a sensor"
        )


def read_excel(path: Path, cfg: DataArgs) -> pd.DataFrame:
    require("tables", f"reading {path}", "openpyxl")
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about its styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        names = [sheet.title for sheet in book.worksheets]
        if cfg.sheet and cfg.sheet not in names:
            raise UserError(f"{path} has no sheet {cfg.sheet}: --sheet takes {', '.join(names)}")
        sheets = {name: _sheet_rows(book[name]) for name in names if cfg.sheet in ("", name)}
    name = max(sheets, key=lambda name: sum(map(len, sheets[name])))
    if sum(map(bool, sheets.values())) > 1:
        say(
            f"note: of the sheets {', '.join(sheets)}, only the largest, {name}, is read"
            " (--sheet overrules this)"
        )
    widths = [len(row) for row in sheets[name]]
    _check_spread(widths, path)
    width = max(widths, default=0)
    cells = pd.DataFrame([row + [""] * (width - len(row)) for row in sheets[name]], dtype=object)
    has_begun = (cells != "").any().cummax()  # a table need not start in column A
    return tidy(cells.loc[:, has_begun], point=True)


def _sheet_rows(sheet: Any) -> list[list[str]]:
    """Each row up to its last cell that says something, down to the last such row."""
    sheet.reset_dimensions()  # else each row is as long as the longest
    rows = []
    for values in sheet.iter_rows(values_only=True):
        row = ["" if value is None else _cell_text(value) for value in values]
        while row and not row[-1].strip():
            row.pop()
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _cell_text(value: Any) -> str:
    if isinstance(value, timedelta):  # a time of day, formatted as a duration
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def read_parquet(path: Path, layout: str = "auto") -> pd.DataFrame:
    require("tables", f"reading {path}", "pyarrow")
    return frame_cells(pd.read_parquet(path), layout)


def frame_cells(frame: pd.DataFrame, layout: str = "auto") -> pd.DataFrame:
    """A DataFrame's cells. Its index counts as a column, unless it only numbers the rows."""
    if layout != "sensor-rows":
        _check_width([frame.columns])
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
