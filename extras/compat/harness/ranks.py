"""harness.ranks, as released. harness/devices.py has the processes."""

from data import RANK as RANK
from data import WORLD as WORLD
from harness.devices import Result as Result
from harness.devices import by_first as by_first
from harness.devices import from_all as from_all
