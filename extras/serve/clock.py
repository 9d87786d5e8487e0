"""The times of a forecast. A series' times are by a local clock, which may jump by an hour."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from data import Series, UserError
from extras.tables.zones import as_tzinfo
from harness.messages import say

HOUR = 3600  # steps up to this long follow elapsed time, and longer ones the local clock


def last_moment(series: Series) -> datetime:
    """The time of the last step, in its zone if there is one."""
    assert series.times is not None
    last = series.times[-1].astype("datetime64[s]").item()
    if not series.zone:
        return last
    second_pass = bool((series.times[:-1] >= series.times[-1]).any())  # of the hour that repeats
    return last.replace(tzinfo=as_tzinfo(series.zone), fold=int(second_pass))


def moments(series: Series, steps: range, zone: str) -> list[datetime]:
    """The times so many steps after the last one, by the clock of `zone`."""
    last = last_moment(series)
    step = timedelta(seconds=series.interval)
    if not series.zone:
        return [last + n * step for n in steps]
    clock = as_tzinfo(zone)
    start = last.astimezone(UTC if series.interval <= HOUR else clock)
    # The way through UTC turns a time that the clock skips into one that exists.
    return [(start + n * step).astimezone(UTC).astimezone(clock) for n in steps]


def local_times(found: list[datetime]) -> np.ndarray:
    return np.array([moment.replace(tzinfo=None) for moment in found], "datetime64[s]")


def agree(series: Series, zone: str) -> bool:
    """Whether `zone` shows the same time as the series' own clock, at its last step."""
    last = last_moment(series)
    return last.astimezone(as_tzinfo(zone)).utcoffset() == last.utcoffset()


def by_trained_clock(series: Series, trained_zone: str) -> Series:
    """The same instants, by the clock that a model learned its calendar from."""
    if series.times is None or not series.zone or series.zone == trained_zone:
        return series
    if not trained_zone:
        taken = f"times in {series.zone} are taken as its local times"
        say(f"note: the model was stored without a zone, so {taken} (--time-zone converts them)")
        return series
    if not agree(series, trained_zone):
        say(f"note: the model reads times in {series.zone} as it was trained to, in {trained_zone}")
    every_step = range(1 - len(series.times), 1)
    times = local_times(moments(series, every_step, trained_zone))
    return replace(series, times=times, zone=trained_zone)


def forecast_zone(series: Series, trained_zone: str) -> str:
    """The readings' own zone. But an offset knows of no clock change, and training's may."""
    bare_offset = series.zone.startswith(("+", "-"))
    if bare_offset and trained_zone and agree(series, trained_zone):
        return trained_zone
    return series.zone


def before(series: Series, at: Any) -> Series:
    """The steps before the time `at`, which is by the series' own clock unless it has an offset."""
    if series.times is None:
        raise UserError("--at needs readings with times: give --start-time and --interval")
    try:
        moment = datetime.fromisoformat(str(at))
    except ValueError:
        raise UserError(f"--at {at} is no time: write 2024-12-23T00:00, say") from None
    if moment.tzinfo and not series.zone:
        raise UserError(f"--at {at} has an offset, and the readings have none: give --time-zone")
    if moment.tzinfo:
        moment = moment.astimezone(as_tzinfo(series.zone))
    wanted = np.datetime64(moment.replace(tzinfo=None), "s")
    end = series.times[-1] + np.timedelta64(series.interval, "s")
    if not series.times[0] < wanted <= end:
        raise UserError(
            f"--at {at} is outside the readings: name a time after {series.times[0]}, up to {end}"
        )
    steps = int(np.searchsorted(np.maximum.accumulate(series.times), wanted))
    return replace(series, values=series.values[:steps], times=series.times[:steps])
