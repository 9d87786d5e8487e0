"""The interval of a table's times, and the step that each one belongs to. Times are in seconds."""

import numpy as np
import pandas as pd

from data import DAY, DataArgs, UserError
from harness.messages import say

ROUND = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])
ROUND = np.append(ROUND, [7200, 10800, DAY])
LEEWAY = 1 / 4  # of a step: a time that is off by no more needs no second look
MOSTLY_EXACT = 0.8  # the share of times right on a step, above which the steps are beyond doubt
MOST_CROWDED = 0.1  # the share of wandering times that may fall on a step that is taken


def find_interval(seconds: np.ndarray, cfg: DataArgs) -> int:
    """The usual distance between sorted, distinct times."""
    gaps = np.diff(seconds)
    if not len(gaps) or (gaps == cfg.seconds).any():
        return cfg.seconds
    sizes, counts = np.unique(gaps, return_counts=True)
    usual = int(sizes[counts.argmax()])
    if counts.max() > 0.8 * len(gaps) or not (gaps % usual).any():
        return usual
    # A logger that is a little early or late, or sensors that each report at their own second.
    typical = np.median(gaps[gaps >= np.median(gaps)]) if usual < 10 else usual
    return cfg.seconds or rounded(typical) or usual


def rounded(seconds: float) -> int:
    """The round interval that is within 15 % of this; 0 if none is."""
    nearest = int(ROUND[np.abs(np.log(ROUND / seconds)).argmin()])
    return nearest if abs(nearest / seconds - 1) < 0.15 else 0


def own_gaps(seconds: np.ndarray, sensors: np.ndarray) -> pd.Series:
    """The distances between each sensor's own times, indexed by sensor."""
    rows = pd.DataFrame({"sensor": sensors, "time": seconds}).drop_duplicates().sort_values("time")
    return rows.set_index("sensor")["time"].groupby("sensor").diff().dropna()


def choose_interval(seconds: np.ndarray, sensors: np.ndarray, cfg: DataArgs) -> int:
    """The table's interval, or, where its times wander, the pace at which each sensor is polled."""
    if cfg.seconds and (cfg.snap or cfg.repeats == "count"):
        return cfg.seconds
    times = np.unique(seconds)
    interval = find_interval(times, cfg)
    gaps = own_gaps(seconds, sensors)
    if gaps.empty:
        return interval
    on_steps = (np.diff(times) % interval == 0).mean() > 0.9
    if on_steps and (interval >= 300 or gaps.groupby("sensor").median().min() <= 1.5 * interval):
        return interval
    if on_steps and (gaps == interval).mean() > 0.2:  # rows are left out where nothing was counted
        return interval
    pace = gaps[gaps.between(gaps.median() / 2, gaps.median() * 1.5)].mean()
    if not pace > 0:
        return interval
    if cfg.seconds and abs(pace / cfg.seconds - 1) < LEEWAY:
        return cfg.seconds
    whole_minutes = 60 * round(pace / 60)
    for guess in (rounded(pace), whole_minutes):
        if abs(guess / pace - 1) < 0.08:
            return guess
    return interval


def check_span(seconds: np.ndarray, interval: int) -> None:
    gaps = np.diff(seconds)
    if not len(gaps):
        return
    span = seconds[-1] - seconds[0]
    if gaps.max() > max(span / 2, 31 * DAY) or span / interval > 100 * len(seconds) + 10_000:
        before, after = seconds[gaps.argmax() :][:2].astype("datetime64[s]")
        raise UserError(
            f"the times are mostly gaps, as from {before} to {after}:"
            " mend a mistyped date, or cut the file. If a row is one vehicle or person,"
            " add --repeats count --interval 1h"
        )


def nearest_steps(
    seconds: np.ndarray, sensors: np.ndarray, unit: int, cfg: DataArgs
) -> tuple[np.ndarray, int]:
    """Each time's step, and the phase: step k is at k * unit + phase."""
    phase = int(np.bincount(seconds % unit).argmax())
    if (seconds % unit != phase).any() and min(phase, unit - phase) < LEEWAY * unit:
        phase = 0
    steps = np.round((seconds - phase) / unit).astype(np.int64)
    error = np.abs(seconds - phase - steps * unit)
    if error.max() > LEEWAY * unit:
        exact = (error == 0).mean()
        stray = seconds[error.argmax()]
        if exact < MOSTLY_EXACT:
            phase = 0
            steps = polled_steps(seconds, sensors, unit)
        if not cfg.snap and not only_wander(exact, crowded(seconds, sensors, steps)):
            raise UserError(
                f"{stray.astype('datetime64[s]')} lies between steps of {unit}s:"
                " mend it, or add --snap"
                " to move every time to a step, whose length --interval sets."
                " If a row is one vehicle or person, add --repeats count"
            )
        error = np.abs(seconds - phase - steps * unit)
    if error.any():
        say(f"note: {np.count_nonzero(error):,} times move to a step, by up to {error.max():,}s")
    return steps, phase


def polled_steps(seconds: np.ndarray, sensors: np.ndarray, unit: int) -> np.ndarray:
    """The steps of times that wander. A sensor may be late by habit, which is allowed for."""
    if (
        own_gaps(seconds, sensors).median() < 0.6 * unit
    ):  # several readings a step: each falls in one
        return seconds // unit
    angle = 2 * np.pi * (seconds % unit) / unit
    usual = np.arctan2(np.bincount(sensors, np.sin(angle)), np.bincount(sensors, np.cos(angle)))
    habit = np.round(usual / (2 * np.pi) * unit)
    habit[habit < -0.4 * unit] += unit  # about half a step off is late, not early
    choices = [
        (seconds - late + unit // 2) // unit for late in (0, habit.astype(np.int64)[sensors])
    ]
    return min(choices, key=lambda steps: crowded(seconds, sensors, steps))


def crowded(seconds: np.ndarray, sensors: np.ndarray, steps: np.ndarray) -> float:
    """The share of times that fall on a step for which their sensor has another."""
    polls = pd.DataFrame({"sensor": sensors, "time": seconds, "step": steps}).drop_duplicates()
    return polls.duplicated(["sensor", "step"]).mean()


def only_wander(exact: float, crowding: float) -> bool:
    """Whether times are polls, about one a step. Among exact times, a rare odd one is a mistake."""
    if exact >= MOSTLY_EXACT:
        return exact < 0.95 and crowding == 0
    return crowding <= MOST_CROWDED
