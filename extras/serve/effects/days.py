"""What holidays, the days around them, and days that return each year do to the readings.

Days are put in groups: all holidays, then each holiday, each day before one, each date, and so on.
A group's effect is the mean of what the groups before it have left unexplained on its days.

Shapes: D days of S slots, and n sensors. All effects are on the logarithms of the readings.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from datetime import date, timedelta

import numpy as np

SUNDAY = 6
AROUND = 4  # days before and after a holiday that may feel it
AFTER_EASTER = (39, 40, 50, 60)  # Ascension and the day after, Whit Monday, Corpus Christi
PARTS_OF_DAY = 6
DOUBT = 5.0  # an effect counts from where its square is so many times its variance
FAINT = 0.07  # evidence that there is no effect; a whole day gives 1
SLIGHT = 0.15  # of a day's evidence: a Saturday is too like a Sunday to say how far others go
SURE = 1.5  # standard errors by which other years must have helped
TRUSTS = (0.25, 0.5, 0.75, 1.0)

Keys = Sequence[Hashable | None]  # each day's group, or None if it is in none


def _nearest_holiday(day: date, holidays: dict[date, str]) -> tuple[str, int] | None:
    """Its name, and how many days after it this one is."""
    for offset in sorted(range(-AROUND, AROUND + 1), key=abs):
        if name := holidays.get(day - timedelta(offset)):
            return name, offset
    return None


def holiday_groups(days: list[date], holidays: dict[date, str], last: date) -> list[Keys]:
    """From the coarse to the fine. `last` is the last day with readings."""
    near = [_nearest_holiday(day, holidays) for day in days]

    def kind(day: date, offset: int) -> Hashable | None:
        bridge = (day.weekday(), offset) in ((0, -1), (4, 1))  # between a holiday and a weekend
        return (offset, bridge, day.weekday() < 5) if abs(offset) <= 2 else None

    kinds = [found and kind(day, found[1]) for day, found in zip(days, near, strict=True)]
    # Further from a holiday, what happened only once is as likely to have been the weather.
    times_seen = Counter(found for day, found in zip(days, near, strict=True) if day <= last)
    own = [
        found if found and (abs(found[1]) <= 1 or times_seen[found] > 1) else None for found in near
    ]
    return [[True if day in holidays else None for day in days], kinds, own]


def _easter(year: int) -> date:
    """The Sunday after the church's full moon of spring, by Gauss's rule for 1900 to 2199."""
    days = (19 * (year % 19) + 24) % 30
    days -= days == 29 or (days == 28 and year % 19 > 10)
    full_moon = date(year, 3, 21) + timedelta(days)
    return full_moon + timedelta(7 - full_moon.isoweekday() % 7)


def yearly_groups(days: list[date]) -> list[Keys]:
    def from_month_end(day: date) -> int:
        return next(n for n in range(1, 6) if (day + timedelta(7 * n)).month != day.month)

    from_easter = [(day - _easter(day.year)).days for day in days]
    return [
        [n if abs(n) <= 8 or n in AFTER_EASTER else None for n in from_easter],
        [(day.month, day.day) for day in days],
        [(day.month, day.weekday(), (day.day - 1) // 7) for day in days],  # the fourth Thursday
        [(day.month, day.weekday(), from_month_end(day)) for day in days],  # the last Monday
    ]


class Days:
    """Explains `surprise`, (D, S, n): each reading less its usual size, NaN where unknown."""

    def __init__(self, surprise: np.ndarray, usual: np.ndarray, weekday: np.ndarray) -> None:
        """`usual` is (7, S, n), and `weekday` is (D,)."""
        size = np.exp(usual - usual.max((0, 1)))  # a busy hour counts for more
        self.weight = (size / size.sum(1, keepdims=True))[weekday] * np.isfinite(surprise)
        self.left = np.nan_to_num(surprise)
        self.effect = np.zeros_like(self.left)
        self.to_sunday = (usual[SUNDAY] - usual)[weekday]

    def shapes(self) -> Iterator[np.ndarray]:
        """The ways in which a day may differ: as a Sunday does, all day long, or in one part."""
        yield self.to_sunday
        slots = self.left.shape[1]
        place = np.arange(slots, dtype=np.float32)[None, :, None] / slots * PARTS_OF_DAY
        yield np.ones_like(place)
        if slots >= PARTS_OF_DAY:
            for middle in range(PARTS_OF_DAY + 1):
                yield np.maximum(1 - abs(place - middle), 0)

    def explain(self, keys: Keys, by_others: bool) -> None:
        """With `by_others`, a day's effect comes from the other days of its group alone."""
        numbers = {key: n for n, key in enumerate(dict.fromkeys([None, *keys]))}
        group = np.array([numbers[key] for key in keys])  # 0 for none
        for shape in self.shapes():
            weighted = self.weight * shape
            evidence = (weighted * shape).sum(1)  # (D, n)
            for axes in ((1,), ()):  # the whole network first, then each sensor
                moment = (weighted * self.left).sum(1)
                sums = moment.sum(axes, keepdims=True), evidence.sum(axes, keepdims=True)
                found = _shrunk_means(*sums, group, by_others)[:, None] * shape
                self.left -= found
                self.effect += found


def _shrunk_means(
    moment: np.ndarray, evidence: np.ndarray, group: np.ndarray, by_others: bool
) -> np.ndarray:
    """For each day, its group's mean of moment / evidence, shrunk by its uncertainty: (D, n)."""
    seen = evidence > SLIGHT * evidence.max(0)
    own = np.divide(moment, evidence, out=np.zeros_like(moment), where=seen)
    squares = evidence * own**2
    noise = _typical(squares, seen)  # the variance of a day that has an evidence of 1

    def totals(x: np.ndarray) -> np.ndarray:
        sums = np.zeros((group.max() + 1, x.shape[1]))
        np.add.at(sums, group, x * seen)
        return (sums[group] - by_others * x * seen) * (group > 0)[:, None]

    weight = totals(evidence).clip(1e-9)
    count = totals(np.ones_like(own))
    mean = totals(moment) / weight * (count > 0)
    scatter = (totals(squares) - weight * mean**2).clip(0)
    variance = (noise + scatter) / count.clip(1) / weight
    shrunk = mean * (1 - DOUBT * variance / (mean**2 + 1e-12)).clip(0)
    shrunk *= weight / (weight + FAINT)
    if by_others:
        shrunk *= _trust(own, shrunk, np.sqrt(evidence) * seen)
    return shrunk.astype(np.float32)


def _trust(own: np.ndarray, foretold: np.ndarray, weight: np.ndarray) -> float:
    """How far to follow other years, by how well they foretold each day. One may have had a storm."""
    gains = np.stack([(weight * (abs(own) - abs(own - t * foretold))).sum(1) for t in TRUSTS])
    surely = gains.sum(1) - SURE * np.sqrt((gains**2).sum(1))
    return TRUSTS[int(gains.sum(1).argmax())] if surely.max() > 0 else 0.0


def _typical(squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A variance from squares, by their median, so that special days do not raise it: (n,)."""
    ordered = np.sort(np.where(seen, squares, np.inf), axis=0)
    middle = np.take_along_axis(ordered, seen.sum(0, keepdims=True) // 2, axis=0)[0]
    return np.nan_to_num(middle, posinf=0) / 0.455  # the median of a squared normal
