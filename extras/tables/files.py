"""From a file to its cells, as text: CSV in any encoding, delimiter or compression, Excel, and Parquet."""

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
from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from data import DataConfig, UserError, say
from extras.optional import require

MAX_BYTES = 2 * 10**9  # of text, once unpacked
PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16"}
MARKS |= {codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8"}
LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
FULL_WIDTH = {0xFEE0 + code: code for code in range(33, 127)}  # East Asian forms of ASCII


def read_cells(path: Path, cfg: DataConfig) -> pd.DataFrame:
    """All of a file's cells, with columns numbered. Two attrs may be set: `names`, if the format itself has a header,
    and `point`, if the format makes 1.234 a fraction."""
    with path.open("rb") as file:
        start = file.read(8)
    try:
        if start.startswith(b"PAR1"):
            return read_parquet(path)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise UserError(f"{path} is an old or locked Excel file: save it as .xlsx or CSV")
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
                check_bytes(path, sum(member.file_size for member in members))
                if "[Content_Types].xml" in archive.namelist():
                    return read_excel(path, cfg)
                if len(members) != 1:
                    raise UserError(f"{path} holds {len(members)} files: unpack it, and name the one with the readings")
                raw = archive.read(members[0])
        else:
            check_bytes(path, path.stat().st_size)
            with next((o for magic, o in PACKED.items() if start.startswith(magic)), open)(path, "rb") as file:
                raw = b"".join(iter(lambda: file.read(2**24) if file.tell() <= MAX_BYTES else b"", b""))
            check_bytes(path, len(raw))
        return read_text(decode(raw, path, cfg.encoding), path)
    except UserError:
        raise
    except (
        ValueError,
        KeyError,
        EOFError,
        OSError,
        csv.Error,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise UserError(f"{path} is cut off or damaged ({' '.join(str(error).split())}): save it again") from None


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise UserError(f"{path} has over {MAX_BYTES / 1e9:g} GB of text: save it as Parquet, HDF5 or .npy")


def decode(raw: bytes, path: Path, encoding: str) -> str:
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), encoding)
    if not encoding and raw[:400].count(0) > len(raw[:400]) // 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise UserError(f"{path} cannot be read as {encoding} ({error}): set --encoding") from None
        say("note: the file is not UTF-8 and is read as cp1252 (if names look wrong, set --encoding)")
        # Byte by byte, so that a file joined from parts in both encodings comes out right too.
        text = raw.decode("utf-8", "surrogateescape").translate(LEGACY)
    if "\0" in (text := text.replace("\ufeff", "").rstrip("\x1a\0")):
        raise UserError(f"{path} is no table in a known format: give CSV, Excel, Parquet, HDF5, .npy or .npz")
    return re.sub(r"\r+\n?", "\n", text)


def normal(text: str) -> str:
    """One spelling for characters that have several."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(FULL_WIDTH)


def find_delimiter(lines: list[str]) -> str:
    """The first that cuts most lines into equally many cells. The comma comes late: it may be a decimal one."""
    for delimiter in "\t;|, ":
        counts = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        if 2 * sum(often for count, often in counts.items() if count > 1) > counts.total():
            return delimiter
    return ","


def read_text(text: str, path: Path) -> pd.DataFrame:
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    lines = [line for line in text[declared.end() if declared else 0 :].split("\n") if line.strip(" ")]
    if not lines:
        raise UserError(f"{path} is empty")
    delimiter = declared[1] if declared else find_delimiter(lines[:: len(lines) // 200 + 1])
    width = 1 + max(len(line.split()) if delimiter == " " else line.count(delimiter) for line in lines)  # at most
    cells = pd.read_csv(
        io.BytesIO("\n".join([delimiter * (width - 1) if delimiter != " " else '"" ' * width, *lines]).encode()),
        sep=r"\s+" if delimiter == " " else delimiter,
        header=None,  # the empty first row tells pandas how many columns to expect
        dtype=str,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    return tidy(cells[1:], point=delimiter in ", ")


def read_excel(path: Path, cfg: DataConfig) -> pd.DataFrame:
    require("tables", f"reading {path}", "openpyxl")
    with path.open("rb") as file:
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    name = cfg.sheet or max(sheets, key=lambda name: sheets[name].size)
    if name not in sheets:
        raise UserError(f"{path} has no sheet {name}: --sheet takes {', '.join(sheets)}")
    if not cfg.sheet and sum(sheet.size > 0 for sheet in sheets.values()) > 1:
        say(f"note: of the sheets {', '.join(sheets)}, only the largest, {name}, is read (--sheet overrules this)")

    def text(cell: Any) -> str:
        if isinstance(cell, timedelta):  # a time of day, formatted as a duration
            return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
        return "" if pd.isna(cell) else str(cell)

    cells = sheets[name].map(text)
    return tidy(cells.loc[:, (cells != "").any().cummax()], point=True)  # a table need not start in column A


def read_parquet(path: Path) -> pd.DataFrame:
    require("tables", f"reading {path}", "pyarrow")
    frame = pd.read_parquet(path)
    frame = frame.reset_index(drop=frame.index.names == [None] and frame.index.dtype.kind in "iu")
    # Numbers stay numbers, which spares a large file its way through text.
    cells = pd.DataFrame(
        {
            n: c if c.dtype.kind in "iuf" else c.astype(str).where(c.notna(), "")
            for n, (_, c) in enumerate(frame.items())
        }
    )
    cells.attrs.update(point=True, names=[str(name).strip() for name in frame])
    return cells


def tidy(cells: pd.DataFrame, point: bool) -> pd.DataFrame:
    """Trim each cell, undo a spreadsheet's ="text" and 'text, and drop the empty columns at the right."""
    columns = [column.fillna("").astype(str) for _, column in cells.items()]
    for n, column in enumerate(columns):
        column = (column.map(normal) if column.str.contains("[^ -~]").any() else column).str.strip()
        columns[n] = column.str.replace(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", regex=True)
    while columns and (columns[-1] == "").all():
        columns.pop()
    cells = pd.DataFrame(dict(enumerate(columns))).reset_index(drop=True)
    cells.attrs["point"] = point
    return cells
