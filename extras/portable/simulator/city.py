"""One network's calendar, and the demand that follows it. Most effects are logarithms, and add."""

import numpy as np

from extras.portable.simulator import years
from extras.portable.simulator.chance import Array, Chance, fade
from extras.portable.simulator.years import YEAR

SATURDAY = 5
SUNDAY = 6
INDIVIDUALITY = np.array([0.8, 0.4, 0.4, 0.6, 1.3, 2, 2])[:, None]  # of each weekday
WORKING_WEEK = np.array([-1.5, -0.5, 0, 0.5, 1.5, 0, 0])[:, None]  # a slope from Monday to Friday


class City:
    def __init__(self, chance: Chance, day: int, days: int) -> None:
        self.chance = chance
        self.day = day  # in steps
        self.hour = day / 24  # in steps
        self.days = days
        self.steps = day * days
        self.hours = (np.arange(self.steps, dtype=np.float32) + 0.5) / self.hour  # since the start
        self.weekday = (np.arange(days) + chance.rng.integers(7)) % 7
        self.holiday = self.yearly(chance.rng.choice([0.0, 0.015, 0.03]), length=1)
        self.vacation = self.yearly(chance.rng.choice([0.0, 0.005, 0.012]), length=12)
        self.unrest = chance.between(0.35, 1.8)  # how far days stray from the pattern
        self.weekly = chance.happens(0.93)  # whether weekdays differ at all

    def demand(self, periodic: bool) -> Array:
        """About 1 at a sensor's busy hours: (steps, N)."""
        chance = self.chance
        change = self.slow_change() + self.surprises()
        if periodic:
            return self.pattern() * np.exp(change + self.timetable())
        wander = chance.drift(self.steps, chance.between(3, 300))
        wander = chance.between(0.05, 0.6) * fade(wander, chance.between(0.3, 10))
        return 0.6 * np.exp(change + wander)

    def yearly(self, rate: float, length: float) -> Array:
        """True on special days. Most come back after a year, or after a year and a day."""
        rng = self.chance.rng
        special = np.zeros(self.days, bool)
        for start in np.flatnonzero(rng.random(YEAR) < rate):
            duration = round(length * np.exp(0.4 * rng.normal()))
            year = rng.choice([YEAR, YEAR + 1, 10 * YEAR], p=[0.5, 0.3, 0.2])
            for first in range(start, self.days, year):
                special[first : first + duration] = True
        return special

    def by_weekday(self, weekend: Array | float, scatter: float) -> Array:
        """About 0 on a plain working day, and about `weekend` on a day off: (days, N)."""
        chance = self.chance
        saturday = chance.rng.uniform(0.4, 1.1)
        friday = chance.rng.uniform(-0.15, 0.35)
        effect = np.array([0, 0, 0, 0, friday, saturday, 1])[:, None] * weekend
        effect = effect + scatter * chance.shared(7) * INDIVIDUALITY  # (7, N)
        effect += scatter * chance.normal(1) * WORKING_WEEK
        by_day = effect[self.weekday] * self.weekly
        observed = chance.rng.uniform(0.4, 1.3, (self.days, 1))  # not every holiday is kept alike
        by_day = np.where(self.holiday[:, None], observed * effect[SUNDAY], by_day)
        return by_day.astype(np.float32)

    def peak(self, at: float, width: float, weekend: float, flat: float = 0.0) -> Array:
        """A daily rise around the hour `at`, whose height, time and length change from day to day.

        `weekend` is the log of its height on days off, and `flat`, up to 1, flattens its top.
        """
        chance = self.chance
        between = chance.between
        weekends = weekend + between(0.05, 0.4) * chance.normal(chance.sensors)
        height = self.by_weekday(weekends, between(0.015, 0.15))  # (days, N)
        height += self.vacation[:, None] * (0.2 * min(weekend, 0) - between(0.02, 0.3))
        height += self.unrest * between(0.01, 0.12) * chance.shared(self.days)
        height += self.unrest * between(0.01, 0.12) * chance.drift(self.days, between(2, 40))
        later = self.by_weekday(chance.rng.uniform(-0.3, 1.5), between(0.02, 0.25))
        later += self.unrest * between(0.01, 0.15) * chance.shared(self.days)
        later += between(0.1, 0.8) * chance.normal(chance.sensors)
        longer = self.by_weekday(chance.rng.normal(0, 0.1), between(0.005, 0.05))

        date = np.round((self.hours - at) / 24).astype(int)  # a night out belongs to the day before
        away = (self.hours - at - 24 * date).astype(np.float32)[:, None]
        date = date.clip(0, self.days - 1)
        away = away - later[date]  # (steps, N), in hours
        rising = chance.each(0.8 * width, 1.25 * width, spread=0.12).astype(np.float32)
        falling = chance.each(0.8 * width, 1.25 * width, spread=0.12).astype(np.float32)
        squared = (away / np.where(away < 0, rising, falling) / np.exp(longer)[date]) ** 2
        return np.exp(height[date] - squared * (1 - flat + flat * squared**2))

    def pattern(self) -> Array:
        """What the calendar alone would bring: a daytime plateau, rush hours, and other peaks."""
        chance = self.chance
        between = chance.between
        uniform = chance.rng.uniform
        normal = chance.rng.normal
        commuting = between(0.15, 5)
        noon = uniform(12.5, 15.5)
        plateau = self.peak(noon, uniform(5, 8.5), normal(-0.2, 0.3), flat=uniform(0.2, 1))
        total = plateau + chance.each(0.005, 0.25).astype(np.float32)
        peaks = [  # the hour, the width, the log of the height on days off, and the height
            (normal(7.8, 0.6), between(0.7, 2), -uniform(0.7, 3), commuting * 0.7),
            (normal(17.5, 0.7), between(0.9, 2.8), -uniform(0.2, 2), commuting * 0.6),
        ]
        if chance.happens(0.5):  # night life
            peaks.append((normal(22.5, 1.2), between(1.2, 3.5), normal(0.5, 0.5), 0.3))
        for _ in range(chance.rng.integers(3)):
            peaks.append((uniform(5, 24), between(0.3, 3), normal(-0.3, 0.8), 0.4))
        for at, width, weekend, height in peaks:
            heights = chance.each(0.5 * height, 1.5 * height, spread=uniform(0.3, 1))
            total += heights.astype(np.float32) * self.peak(at, width, weekend)
        return total / np.quantile(total[: 7 * self.day], 0.95, axis=0)

    def timetable(self) -> Array:
        """A ripple that returns every day, or every working day: trains arrive, shifts end."""
        chance = self.chance
        depth = chance.each(0.004, 0.15).astype(np.float32)
        ripple = depth * chance.normal(2, self.day, chance.sensors)
        day_off = (self.weekday >= SATURDAY) * chance.happens(0.7)
        return ripple[day_off.astype(int)].reshape(self.steps, -1)

    def slow_change(self) -> Array:
        """What moves whole days: (steps, N)."""
        chance = self.chance
        between = chance.between
        days = self.days
        change = self.unrest * between(0.01, 0.2) * chance.drift(days, between(5, 100), common=2)
        change += years.seasons(chance, days)
        change += years.growth(chance, days)
        change += years.new_levels(chance, days)
        start = chance.rng.integers(self.day)  # a shift need not come at midnight
        change = np.roll(change.repeat(self.day, axis=0), start, axis=0)
        by_date = years.around_holidays(chance, self.holiday, self.vacation)
        by_date += years.weather(chance, self.holiday | (self.weekday >= SATURDAY))
        change += by_date.repeat(self.day, axis=0).astype(np.float32)
        return change.clip(-5, 3)

    def surprises(self) -> Array:
        """What no calendar tells: the mood of the hour and of the day, weather, and events."""
        chance = self.chance
        between = chance.between
        steps = self.steps
        hour = self.hour
        quick = chance.drift(steps, max(between(0.1, 1.5) * hour, 0.5), common=0.3)
        quick = chance.travel(quick, chance.rng.uniform(-0.06, 0.06) * hour)
        total = between(0.01, 0.1) * quick
        total += between(0.01, 0.12) * chance.drift(steps, between(2, 30) * hour, common=1.5)
        if chance.happens(0.5):
            rain = chance.spells(steps, between(3, 25) * self.day, 5 * hour, reach=100, scatter=0.7)
            deterred = fade(rain, hour) * chance.each(0.03, 0.5)
            total -= deterred * chance.rng.choice([1, 1, 1, -0.5])  # taxis gain by it
        for sign in (1, -1):  # events bring people, and closures keep them away
            every = between(4, 80) * self.day
            length = between(0.5, 4) * hour
            events = chance.spells(steps, every, length, reach=between(0.3, 3), scatter=0.6)
            total += sign * between(0.1, 0.6) * fade(events, between(0.05, 0.6) * hour)
        return (self.unrest * total).clip(-4, 2.5)
