"""What the recognisers are given, and how they show their work."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from extras.tables.names import listed
from extras.tables.times import Times
from harness.messages import say


@dataclass
class Table:
    cells: pd.DataFrame  # without the columns of the time, and without rows that have none
    times: Times | None
    headed: bool  # whether the file named its columns
    point: bool  # whether its format makes 1.234 a fraction
    before_time: Sequence[str] = ()  # the columns that stood to the left of the time


def show_work(table: Table, layout: str, sensors: str, readings: str, used: list[str]) -> None:
    """Say what was taken for time, sensor and reading, and which columns were not `used`."""
    time = ", ".join(table.times.columns) if table.times else "the order of the rows"
    say(f"read as a {layout} table. Time: {time}. Sensors: {sensors}. Readings: {readings}.")
    taken = set(used)
    left_out = [name for name in table.cells if name not in taken]
    if left_out and layout == "wide":
        say(f"note: not taken as sensors: {listed(left_out)} (--keep-columns overrules this)")
    elif left_out:
        say(f"note: columns left out: {listed(left_out)} (see --sensor-column, --channel)")
