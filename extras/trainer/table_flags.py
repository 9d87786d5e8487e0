"""The flags that settle what a table leaves open. docs/data.md explains them."""

from dataclasses import dataclass
from typing import Literal

from data import Layout as Layout

ClockUnit = Literal["auto", "hours", "hours-from-1", "hhmm", "minutes", "seconds", "steps"]
Repeats = Literal["auto", "mean", "sum", "last", "count"]


@dataclass(kw_only=True)
class TableFlags:
    layout: Layout = "auto"  # a row is a step (wide), a sensor, a reading (long), or a sensor's day
    time_zone: str = ""  # tables: the zone of the local clock, such as Europe/Berlin or +02:00
    day_start: str = ""  # tables: when a service day begins, such as 04:00; 00:00 moves no row
    clock_unit: ClockUnit = "auto"  # tables: what a time of day counts, if it is one number
    markers: tuple[str, ...] = ()  # tables: cells that mean no reading, such as -1 E07; or none
    repeats: Repeats = "auto"  # tables: what to make of a sensor's readings that share a step
    snap: bool = False  # tables: move every time to a step of --interval, however far off it is
    ignore_dates: bool = False  # tables: read weeks or months as steps without a calendar
