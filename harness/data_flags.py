"""The flags that name the data and say how to read it."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from harness.console import UserError
from harness.table_flags import TableFlags

DAY = 86400  # seconds
SECONDS = {"s": 1, "min": 60, "h": 3600, "d": DAY}


@dataclass
class DataFlags(TableFlags):
    data: str = "demo"  # demo (simulated), a benchmark such as PEMS08, or a path
    data_dir: str = "datasets"  # holds DIR/PEMS08/PEMS08.npz; absent files are downloaded
    graph: str = ""  # an edge list or an N x N matrix, or none
    graph_kind: Literal["auto", "weights", "distances"] = "auto"  # what the graph's numbers are
    interval: str = ""  # time between readings: 30s, 5min, 1h, 1d
    start_time: str = ""  # time of the first reading: 2024-01-31T08:00
    missing: str = ""  # a number that stands for no reading, such as 0
    channel: str = ""  # an array's channel (else the first), or a long table's value column
    split: str = ""  # train:val:test in time order; else 6:2:2, or the benchmark's own
    input_len: int = 12  # T, the steps a predictor reads
    horizon: int = 12  # H, the steps it forecasts
    time_column: tuple[str, ...] = ()  # tables: the time column, or those that make up the time
    sensor_column: str = ""  # tables: a long table's column of sensor ids
    keep_columns: tuple[str, ...] = ()  # tables: columns that are sensors, whatever they look like
    drop_columns: tuple[str, ...] = ()  # tables: columns that are not
    header: Literal["auto", "yes", "no"] = "auto"  # tables: whether a row names the columns
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = "auto"  # tables: how to read 01/02/03
    decimal: Literal["auto", "point", "comma"] = "auto"  # tables: how to read 1,234
    encoding: str = ""  # tables: the text encoding, such as cp1252
    sheet: str = ""  # tables: the Excel sheet, or the HDF5 group
    period: tuple[int, ...] = ()  # portable encoder: the steps in a day, and in a week; else found

    def settle(self, usual_split: str, usual_missing: str) -> None:
        """Turn the flags' text into numbers, so that a bad flag fails before any reading."""
        self.seconds = parse_interval(self.interval)
        self.shares = parse_split(self.split or usual_split)
        try:
            self.marker = float(self.missing or usual_missing)
        except ValueError:
            raise UserError(f"--missing {self.missing} is no number: write 0 or -1, say") from None
        self.start = parse_time(self.start_time) if self.start_time else None


def parse_interval(text: str) -> int:
    """In seconds; 0 if there is none."""
    if not text:
        return 0
    match = re.fullmatch(r"(\d+) ?(s|min|h|d)", text.lower())
    seconds = int(match[1]) * SECONDS[match[2]] if match else 0
    if not 0 < seconds <= DAY:
        raise UserError(f"--interval {text} is no interval from 1s to 1d: write 30s, 5min or 1h")
    return seconds


def parse_split(text: str) -> list[float]:
    parts = re.split("[:,]", text)
    shares = [float(part) if re.fullmatch(r"\d*\.?\d+", part) else 0 for part in parts]
    if len(shares) != 3 or not all(shares):
        raise UserError(f"--split {text} is not three positive numbers: write 6:2:2, say")
    return shares


def parse_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        raise UserError(f"--start-time {text} is no time: write 2024-01-31T08:00, say") from None
