"""harness.clock, as released. data.py has the calendar."""

from data import MONDAY, calendar  # noqa: F401

MOST_SLOTS = 24 * 60
