"""Time zones. Times are local datetime64[s], and offsets from UTC timedelta64[s]."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from data import UserError
from harness.messages import say

# Many zones change their clocks together. These stand for the rest, and so are tried first.
USUAL_ZONES = ["Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"]
USUAL_ZONES += ["America/Chicago", "America/Denver", "America/Los_Angeles", "America/Halifax"]
USUAL_ZONES += ["America/Anchorage", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"]
QUARTER = 900  # seconds; clocks change only on a quarter of an hour


def as_tzinfo(zone: str) -> tzinfo:
    """An IANA name, or a fixed offset such as +02:00."""
    fixed = re.fullmatch(
        r"(?:UTC)?([-+])(\d\d?):?([0-5]\d)?", "+0" if zone in ("Z", "UTC") else zone
    )
    try:
        if not fixed:
            return ZoneInfo(zone)
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    except (KeyError, ValueError, OSError):
        if not available_timezones():  # as on Windows
            raise UserError(
                f"the time zone {zone} needs tzdata, since this system has no zones of its own:"
                " pip install tzdata"
            ) from None
        raise UserError(
            f"--time-zone {zone} is no zone known here: write one like Europe/Berlin or +02:00"
        ) from None


def offsets_at(utc: np.ndarray, zone: str) -> np.ndarray:
    """The zone's offset at each instant; 0 at NaT."""
    known = np.where(np.isnat(utc), 0, utc.astype(np.int64))
    quarters, index = np.unique(known // QUARTER, return_inverse=True)
    info = as_tzinfo(zone)
    offsets = [
        datetime.fromtimestamp(QUARTER * quarter, info).utcoffset() for quarter in quarters.tolist()
    ]
    return np.array(offsets, "timedelta64[s]")[index]


def converted(local: np.ndarray, offsets: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The same instants by the zone's clock, and their offsets. A time without one stays."""
    utc = local - offsets
    has_offset = ~np.isnat(utc)
    new = offsets_at(utc, zone)
    moved = np.count_nonzero(has_offset & (new != offsets))
    if moved:
        say(f"note: the times of {moved:,} rows are converted to {zone} (see --time-zone)")
    return np.where(has_offset, utc + new, local), np.where(has_offset, new, offsets)


def localised(local: np.ndarray, again: np.ndarray, zone: str) -> np.ndarray:
    """The offsets of local times; NaT for one that the clock skips.

    In the hour that the clock repeats, the rows marked `again` belong to its second pass.
    """
    day = np.timedelta64(1, "D")
    before = offsets_at(local - day, zone)
    after = offsets_at(local + day, zone)
    fits_before = offsets_at(local - before, zone) == before
    fits_after = offsets_at(local - after, zone) == after
    offsets = np.where(fits_after & (again | ~fits_before), after, before)
    return np.where(fits_before | fits_after, offsets, np.timedelta64("NaT", "s"))


def zone_of(local: np.ndarray, offsets: np.ndarray) -> str:
    """These times' one offset; else a zone that has all their offsets; else the last offset."""
    utc, first = np.unique(local - offsets, return_index=True)
    offsets = offsets[first]
    changes = np.flatnonzero(offsets[1:] != offsets[:-1])
    minutes = int(offsets[-1].astype(np.int64)) // 60
    last = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    if not len(changes):
        return last
    probes = np.r_[0, changes[:50], changes[:50] + 1, -1]
    for zone in sorted(available_timezones(), key=lambda zone: (zone not in USUAL_ZONES, zone)):
        if (offsets_at(utc[probes], zone) == offsets[probes]).all():
            say(
                f"note: the offset from UTC changes as in {zone}, which is taken as the --time-zone"
            )
            return zone
    say(
        "note: the offset from UTC changes as in no known zone;"
        " --time-zone puts all times on one clock"
    )
    return last
