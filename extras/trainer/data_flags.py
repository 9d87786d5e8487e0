"""The flags that name the data and say how to read it: the core's, and those of tables."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from data import DAY as DAY
from data import SECONDS as SECONDS
from data import DataArgs, parse_split, released
from extras.trainer.table_flags import TableFlags


@dataclass
class DataFlags(TableFlags, DataArgs):
    time_column: tuple[str, ...] = ()  # tables: the time column, or those that make up the time
    sensor_column: str = ""  # tables: a long table's column of sensor ids
    keep_columns: tuple[str, ...] = ()  # tables: columns that are sensors, whatever they look like
    drop_columns: tuple[str, ...] = ()  # tables: columns that are not
    header: Literal["auto", "yes", "no"] = "auto"  # tables: whether a row names the columns
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = "auto"  # tables: how to read 01/02/03
    decimal: Literal["auto", "point", "comma"] = "auto"  # tables: how to read 1,234
    encoding: str = ""  # tables: the text encoding, such as cp1252
    sheet: str = ""  # tables: the Excel sheet, the HDF5 group, or the MATLAB variable
    period: tuple[int, ...] = ()  # portable encoder: the steps in a day, and in a week; else found

    def settle(self, usual_split: str, usual_missing: str) -> None:
        """Take other conventions than the benchmarks', where no flag is given."""
        self.shares = parse_split(self.split or usual_split)
        self.marker = float(self.missing or usual_missing)


__getattr__ = partial(released, __name__)
