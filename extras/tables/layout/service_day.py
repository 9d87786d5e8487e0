"""A service day runs past midnight: its last rows bear its date, but belong to the next one.

service_date,time,A
2024-05-13,23:00,26
2024-05-13,00:00,21
"""

import re

import numpy as np
import pandas as pd

from data import DAY, DataArgs, UserError
from extras.tables.names import has_word
from extras.tables.times import Times
from harness.messages import say

SERVICE_WORDS = r"service|servicio|servizio|operating|business|exploitation|betriebs\w+|verkehrstag"
CLOCK_CHANGE = 3600  # the clock may go back by this much within an ordinary day


def on_calendar_days(times: Times, sensors: np.ndarray, cfg: DataArgs) -> np.ndarray:
    """The local times, with the small hours of each service day moved to the date that they had."""
    seconds = times.local.astype(np.int64)
    if cfg.day_start:
        start = parse_day_start(cfg.day_start)
    elif times.offsets is None:
        start = find_day_start(seconds, sensors)
    else:  # a time with an offset is an instant
        return times.local
    early = seconds % DAY < start
    if early.any():
        say(
            f"note: each date's rows begin at {as_clock(start)},"
            f" so {early.sum():,} rows of earlier hours"
            " move to the next day (--day-start 00:00 overrules this)"
        )
    elif not cfg.day_start and sounds_like_service_days(times):
        say("note: each date is taken to begin at midnight (for a service day, set --day-start)")
    return times.local + DAY * early


def sounds_like_service_days(times: Times) -> bool:
    clocks = times.local.astype(np.int64) % DAY
    has_small_hours = bool(((clocks > 0) & (clocks < 4 * 3600)).any())
    return has_small_hours and any(has_word(name, SERVICE_WORDS) for name in times.columns)


def parse_day_start(text: str) -> int:
    match = re.fullmatch(r"([01]?\d|2[0-3])(?::([0-5]\d))?", text)
    if not match:
        raise UserError(f"--day-start {text} is no time of day: write 04:00, say")
    return 3600 * int(match[1]) + 60 * int(match[2] or 0)


def as_clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"


def find_day_start(seconds: np.ndarray, sensors: np.ndarray) -> int:
    """The second at which dates begin, if the order of the rows shows one other than midnight."""
    rows = pd.DataFrame({"sensor": sensors, "date": seconds // DAY, "clock": seconds % DAY})
    rows = rows.drop_duplicates()
    moves = rows.groupby(["sensor", "date"])["clock"].diff()
    if (moves < 0).sum() > (moves > 0).sum():  # the newest row comes first
        rows = rows[::-1]
        moves = rows.groupby(["sensor", "date"])["clock"].diff()
    days = rows.assign(back=moves < -CLOCK_CHANGE).groupby(["sensor", "date"])
    clock = days["clock"].agg(["first", "last", "min", "max", "size"])
    # The clock jumps back once, and stops short of where it began.
    wraps = (days["back"].sum() == 1) & (clock["last"] < clock["first"]) & (clock["size"] > 3)
    if not wraps.any():
        return 0
    start = int(clock["first"][wraps].min())
    end = int(clock["last"][wraps].max())
    could_wrap = (clock["min"] <= end) & (clock["max"] >= start)
    share = wraps[could_wrap].mean()
    if share < 0.5:  # some rows are out of order, no more
        return 0
    if end >= start or share < 0.9:
        raise UserError(
            "under many dates, but not all alike, the rows run on past midnight: say when a date's"
            f" rows begin, as with --day-start {as_clock(start)}, or 00:00 if the dates are right"
        )
    return start
