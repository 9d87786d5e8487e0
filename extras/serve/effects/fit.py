"""The factor by which holidays, covariates and the time of year move each reading."""

from dataclasses import dataclass

import numpy as np

from data import DAY
from extras.portable.periods import Period
from extras.serve.effects.closures import find_closures
from extras.serve.effects.covariates import comes_in_bursts, covariate_effects
from extras.serve.effects.days import Days, holiday_groups, yearly_groups
from extras.serve.effects.known import Known
from extras.serve.effects.usual import cycle_of, median_of, usual_course
from harness.messages import progress

CELLS_AT_ONCE = 2**20  # of step and sensor
MOST_SENSORS_AT_ONCE = 64
FEWEST_DAYS_FOR_YEARS = 420  # a year, and two months to test it on
MOST_CELLS_FOR_YEARS = 20_000_000
LARGEST_LOG = 3.0  # no effect is more than twentyfold


@dataclass
class Effects:
    factor: np.ndarray  # (steps, N): a reading is (factor * what is left) - offset
    offset: np.ndarray  # (N,): 0, but for a sensor that has been negative
    found: list[str]  # in words
    closed: np.ndarray | None = None  # (steps, N): there, nothing is left of a reading


def shows_years(values: np.ndarray, known: Known) -> bool:
    """Whether these readings are long enough for yearly effects, and few enough to fit them soon."""
    if known.times is None or values.size > MOST_CELLS_FOR_YEARS:
        return False
    span = known.times[len(values) - 1] - known.times[0]
    return bool(span >= np.timedelta64(FEWEST_DAYS_FOR_YEARS, "D"))


def fit_effects(values: np.ndarray, known: Known, period: Period, yearly: bool) -> Effects:
    """`values`, (steps, N), are the readings to learn from: the first of `known`'s steps."""
    steps, sensors = values.shape
    shares, closures = find_closures(values, known, period)
    closed = ~np.isnan(shares)
    values = np.where(closed[:steps], np.nan, values)
    low = np.nan_to_num(np.fmin.reduce(values))
    offset = np.where(low < 0, np.nan_to_num(np.fmax.reduce(values)) - 2 * low, 0)
    factor = np.empty((known.steps, sensors), np.float32)
    by_cause = np.zeros((known.steps, 2 + len(known.covariates)))
    size = min(max(CELLS_AT_ONCE // known.steps, 1), MOST_SENSORS_AT_ONCE)
    for some in progress(np.array_split(np.arange(sensors), -(-sensors // size)), "effects"):
        columns = [x[:, some] if x.shape[1] > 1 else x for x in known.covariates.values()]
        effect, causes = _fit_some(values[:, some] + offset[some], columns, known, period, yearly)
        factor[:, some] = np.exp(effect.clip(-LARGEST_LOG, LARGEST_LOG))
        by_cause += causes * len(some) / sensors
    factor[closed] = shares[closed]
    found = _in_words(by_cause[:steps], values, known, closures)
    return Effects(factor, offset.astype(np.float32), found, closed if closures else None)


def _fit_some(
    values: np.ndarray, columns: list[np.ndarray], known: Known, period: Period, yearly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The effect on these sensors' logarithms, (T, n), and on their mean by cause.

    The causes are the holidays, the time of year, and each covariate.
    """
    steps = len(values)
    mean = np.nansum(values, 0) / np.isfinite(values).sum(0).clip(1)
    logs = np.log(values.clip(0) / (mean + 1e-30) + 0.05).astype(np.float32)
    holiday = known.is_holiday()[:steps, None]
    cycle = cycle_of(period, steps)
    effect = np.zeros((known.steps, values.shape[1]), np.float32)
    causes = np.zeros((known.steps, 2 + len(columns)))

    varying = [n for n, x in enumerate(columns) if _varies(x[:steps])]
    if varying:
        ordinary = np.where(holiday, np.nan, logs)
        weight = np.exp(usual_course(ordinary, cycle))
        weight /= np.nan_to_num(weight).mean(0) + 1e-9
        weekend = np.zeros(known.steps) if known.times is None else weekday_of(known.times) >= 5
        effect, causes[:, 2:][:, varying] = covariate_effects(
            ordinary, weight, [columns[n] for n in varying], period.day or 1, cycle, weekend
        )
    if known.times is not None and (known.holidays or yearly):
        left = logs - effect[:steps]
        usual = usual_course(np.where(holiday, np.nan, left), cycle)
        for cause, part in enumerate(_day_effects(left, usual, known, yearly)):
            effect += part
            causes[:, cause] = part.mean(1)
    return effect, causes


def _varies(column: np.ndarray) -> bool:
    return bool(np.fmin.reduce(column, axis=None) < np.fmax.reduce(column, axis=None))


def weekday_of(times: np.ndarray) -> np.ndarray:
    return (times.astype("datetime64[D]").astype(int) + 3) % 7  # 1970 began on a Thursday


def _day_effects(
    logs: np.ndarray, usual: np.ndarray, known: Known, yearly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The effects of the holidays and of the time of year: each (T, n)."""
    assert known.times is not None
    dates, day = np.unique(known.times.astype("datetime64[D]"), return_inverse=True)
    _, slot = np.unique(known.times.astype(np.int64) % DAY // 60, return_inverse=True)
    weekday = weekday_of(dates)

    def by_day(x: np.ndarray) -> np.ndarray:
        grid = np.full((len(dates), slot.max() + 1, x.shape[1]), np.nan, np.float32)
        grid[day[: len(x)], slot[: len(x)]] = x
        return grid  # (D, S, n)

    typical = by_day(usual)
    anyday = np.nan_to_num(median_of(typical))
    week = [median_of(typical[weekday == n]) if n in weekday else anyday for n in range(7)]
    profile = np.where(np.isnan(week), anyday, week)  # (7, S, n)
    days = Days(by_day((logs - usual).clip(-LARGEST_LOG, LARGEST_LOG)), profile, weekday)
    last = dates[day[len(logs) - 1]].item()
    for keys in holiday_groups(dates.tolist(), known.holidays, last) if known.holidays else ():
        days.explain(keys, by_others=False)
    of_holidays = days.effect[day, slot]
    for keys in yearly_groups(dates.tolist()) if yearly else ():
        days.explain(keys, by_others=True)
    return of_holidays, days.effect[day, slot] - of_holidays


def _in_words(
    by_cause: np.ndarray, values: np.ndarray, known: Known, closures: dict[str, str]
) -> list[str]:
    """What each cause did to the readings that were learned from, on average."""
    steps = len(values)
    total = np.nansum(abs(values), axis=1, dtype=float)

    def factor(effect: np.ndarray, where: np.ndarray) -> float:
        return (total[where].sum() + 1e-9) / ((total / np.exp(effect))[where].sum() + 1e-9)

    def percent(ratio: float) -> str:
        return f"{100 * (ratio - 1):+.0f} %" if abs(ratio - 1) > 0.005 else "under 1 %"

    def is_explained(line: str) -> bool:
        cause, _, size = line.rpartition(": ")
        return cause in closures and not size.startswith(("+", "-"))

    found = []
    holiday = known.is_holiday()[:steps] & np.isfinite(values).any(1)
    if known.holidays is not None and not holiday.any():
        found.append("holidays: none in the readings to learn from")
    elif known.holidays is not None:
        size = percent(factor(by_cause[:, 0], holiday))
        found.append(f"holidays: {size if by_cause[holiday, 0].any() else 'no clear effect'}")
    if by_cause[:, 1].any():
        found.append("days that stand out each year are allowed for")
    for effect, (name, column) in zip(by_cause[:, 2:].T, known.covariates.items(), strict=True):
        if not effect.any():
            found.append(f"{name}: no clear effect")
            continue
        x = median_of(column[:steps].T) if column.shape[1] > 1 else column[:steps, 0]
        if comes_in_bursts(x):
            low = high = np.nanmin(x)
            span = ""
        else:
            low, high = np.nanquantile(x, [0.2, 0.8])
            span = f" from under {low:.3g} to over {high:.3g}"
        found.append(
            f"{name}: {percent(factor(effect, x > high) / factor(effect, x <= low))}{span}"
        )
    return [*closures.values(), *(line for line in found if not is_explained(line))]
