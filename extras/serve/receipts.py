"""How a forecast's file is known to be as it was written: by its digest, in a hidden file."""

import hashlib
import io
import re
import zipfile
from pathlib import Path

from harness.disk import write


def receipt(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f".{real.name}.stdmae")


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()


def write_receipt(path: Path) -> None:
    digest = _digest(path)
    write(receipt(path), lambda file: file.write(digest))


def is_as_written(path: Path) -> bool:
    try:
        return path.is_file() and receipt(path).read_bytes() == _digest(path)
    except OSError:
        return False


def outline(content: bytes, suffix: str) -> object:
    """All of a table but its numbers and times. It is what one run of a job shares with the next."""
    if suffix == ".parquet":
        from pyarrow import parquet

        table = parquet.ParquetFile(io.BytesIO(content))
        return table.schema_arrow.names, table.metadata.num_rows
    if suffix == ".xlsx":
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            parts = {name: book.read(name) for name in book.namelist()}
        numbers = rb"(?<=<v>)[^<]*|\d{4}-\d\d-\d\dT[^<]*"
        return {name: re.sub(numbers, b"", part) for name, part in parts.items()}
    heading, *rows = content.splitlines()
    return heading, len(rows)
