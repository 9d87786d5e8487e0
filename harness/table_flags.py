"""Further flags for reading tables."""

from dataclasses import dataclass


@dataclass(kw_only=True)
class TableFlags:
    time_zone: str = ""  # the local clock's, such as Europe/Berlin or +02:00
