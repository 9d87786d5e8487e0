"""Simulated networks of every kind: all that the shipped weights have ever seen.

A calendar drives demand; an instrument turns demand into counts, speeds or occupancies; faults spoil the record.
Every number below is drawn anew for each network, so an encoder can only learn to read it from the past.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from extras.portable.chance import Array, Chance, fade, sigmoid
from extras.portable.faults import spoil

# Steps a day: (its share of the networks, the fewest weeks, the most).
CLOCKS = {
    1: (0.06, 60, 160),
    4: (0.01, 20, 70),
    12: (0.02, 10, 30),
    24: (0.31, 6, 30),
    48: (0.10, 4, 16),
    96: (0.14, 3, 12),
    144: (0.08, 3, 10),
    288: (0.26, 3, 10),
    720: (0.01, 2, 4),
    1440: (0.01, 1, 3),
}
SATURDAY, SUNDAY = 5, 6
YEAR = 364  # days: whole weeks, as most holidays keep their weekday


class Network(NamedTuple):
    values: Array  # (steps, sensors), NaN where missing
    day: int  # in steps; 0 if there is none
    week: int
    graph: Array | None  # (sensors, sensors)


class City:
    """One network's calendar, and the demand that follows it."""

    def __init__(self, chance: Chance, day: int, days: int) -> None:
        self.chance = chance
        self.day = day
        self.days = days
        self.steps = day * days
        self.hour = day / 24  # in steps
        self.hours = (np.arange(self.steps, dtype=np.float32) + 0.5) / self.hour  # since the start
        self.weekday = (np.arange(days) + chance.rng.integers(7)) % 7
        self.holiday = self.yearly(chance.rng.choice([0.0, 0.015, 0.03]), 1.0)
        self.vacation = self.yearly(chance.rng.choice([0.0, 0.005, 0.012]), 12.0)
        self.unrest = chance.between(0.35, 1.8)  # how far days stray from the pattern
        self.weekly = chance.happens(0.93)  # whether weekdays differ at all

    def yearly(self, rate: float, length: float) -> Array:
        """True on special days. Most come back a year later, some of them a day off."""
        rng = self.chance.rng
        special = np.zeros(self.days, bool)
        for start in np.flatnonzero(rng.random(YEAR) < rate):
            duration = round(length * np.exp(0.4 * rng.normal()))
            year = rng.choice([YEAR, YEAR + 1, 10 * YEAR], p=[0.5, 0.3, 0.2])
            for first in range(start, self.days, year):
                special[first : first + duration] = True
        return special

    def by_weekday(self, weekend: Array, scatter: float) -> Array:
        """An effect that is 0 on a plain working day and about `weekend` on a day off: (days, N)."""
        chance = self.chance
        saturday = chance.rng.uniform(0.4, 1.1)
        friday = chance.rng.uniform(-0.15, 0.35)
        effect = np.array([0, 0, 0, 0, friday, saturday, 1])[:, None] * weekend  # (7, N)
        effect += scatter * chance.shared(7) * np.array([0.8, 0.4, 0.4, 0.6, 1.3, 2, 2])[:, None]
        effect += scatter * chance.normal(1) * np.array([-1.5, -0.5, 0, 0.5, 1.5, 0, 0])[:, None]
        by_day = effect[self.weekday] * self.weekly
        observed = chance.rng.uniform(0.4, 1.3, (self.days, 1))  # not every holiday is kept alike
        by_day = np.where(self.holiday[:, None], observed * effect[SUNDAY], by_day)
        return by_day.astype(np.float32)

    def peak(self, at: float, width: float, weekend: float, flat: float = 0.0) -> Array:
        """A daily rise around the hour `at`. `weekend` is the log of its height on days off; `flat` cuts its top."""
        chance = self.chance
        sensors = chance.sensors
        weekends = weekend + chance.between(0.05, 0.4) * chance.normal(sensors)
        height = self.by_weekday(weekends, chance.between(0.015, 0.15))  # (days, N)
        height += self.vacation[:, None] * (0.2 * min(weekend, 0) - chance.between(0.02, 0.3))
        height += self.unrest * chance.between(0.01, 0.12) * chance.shared(self.days)
        height += (
            self.unrest
            * chance.between(0.01, 0.12)
            * chance.drift(self.days, chance.between(2, 40))
        )
        later = self.by_weekday(
            np.full(sensors, chance.rng.uniform(-0.3, 1.5)), chance.between(0.02, 0.25)
        )
        later += self.unrest * chance.between(0.01, 0.15) * chance.shared(self.days)
        later += chance.between(0.1, 0.8) * chance.normal(sensors)
        longer = self.by_weekday(
            np.full(sensors, chance.rng.normal(0, 0.1)), chance.between(0.005, 0.05)
        )
        date = np.round((self.hours - at) / 24).astype(int)  # a night out belongs to the day before
        away = (self.hours - at - 24 * date).astype(np.float32)[:, None]
        date = date.clip(0, self.days - 1)
        away = away - later[date]  # (steps, N), in hours
        rising, falling = (
            chance.each(0.8 * width, 1.25 * width, 0.12).astype(np.float32) for _ in range(2)
        )
        squared = (away / np.where(away < 0, rising, falling) / np.exp(longer)[date]) ** 2
        return np.exp(height[date] - squared * (1 - flat + flat * squared**2))

    def pattern(self) -> Array:
        """What the calendar alone would bring: a daytime plateau, rush hours, and some peaks of the place's own."""
        chance = self.chance
        rng = chance.rng
        commuting = chance.between(0.15, 5)
        plateau = self.peak(
            rng.uniform(12.5, 15.5), rng.uniform(5, 8.5), rng.normal(-0.2, 0.3), rng.uniform(0.2, 1)
        )
        total = plateau + chance.each(0.005, 0.25).astype(np.float32)
        peaks = [
            (rng.normal(7.8, 0.6), chance.between(0.7, 2), -rng.uniform(0.7, 3), commuting * 0.7),
            (
                rng.normal(17.5, 0.7),
                chance.between(0.9, 2.8),
                -rng.uniform(0.2, 2),
                commuting * 0.6,
            ),
        ]
        if chance.happens(0.5):  # night life
            peaks.append(
                (rng.normal(22.5, 1.2), chance.between(1.2, 3.5), rng.normal(0.5, 0.5), 0.3)
            )
        for _ in range(rng.integers(3)):
            peaks.append((rng.uniform(5, 24), chance.between(0.3, 3), rng.normal(-0.3, 0.8), 0.4))
        for at, width, weekend, height in peaks:
            heights = chance.each(0.5 * height, 1.5 * height, rng.uniform(0.3, 1)).astype(
                np.float32
            )
            total += heights * self.peak(at, width, weekend)
        return total / np.quantile(total[: 7 * self.day], 0.95, axis=0)

    def timetable(self) -> Array:
        """The log of a ripple that returns every day, or every working day: trains arrive, shifts end."""
        chance = self.chance
        depth = chance.each(0.004, 0.15).astype(np.float32)
        ripple = depth * chance.normal(2, self.day, chance.sensors)
        day_off = (self.weekday >= SATURDAY) * chance.happens(0.7)
        return ripple[day_off.astype(int)].reshape(self.steps, -1)

    def slow_change(self) -> Array:
        """The log of what moves over days: seasons, trends, and shifts of level."""
        chance = self.chance
        days = self.days
        change = (
            self.unrest * chance.between(0.01, 0.2) * chance.drift(days, chance.between(5, 100), 2)
        )
        season = np.sin(2 * np.pi * (np.arange(days)[:, None] / YEAR + chance.rng.random()))
        change += season * chance.each(0.01, 0.3)
        shifts = chance.spells(
            days, chance.between(60, 1500), chance.between(3, 60), 1, scatter=0.7
        )
        change += shifts.clip(0, 4) * chance.rng.normal(-0.1, 0.3, chance.sensors)
        start = chance.rng.integers(self.day)
        return np.roll(change.astype(np.float32).repeat(self.day, axis=0), start, axis=0)

    def surprises(self) -> Array:
        """The log of what no calendar tells: the mood of the hour and of the day, weather, events."""
        chance = self.chance
        steps = self.steps
        quick = chance.drift(steps, max(chance.between(0.1, 1.5) * self.hour, 0.5), 0.3)
        quick = chance.travel(quick, chance.rng.uniform(-0.06, 0.06) * self.hour)
        total = chance.between(0.01, 0.1) * quick
        total += chance.between(0.01, 0.12) * chance.drift(
            steps, chance.between(2, 30) * self.hour, 1.5
        )
        if chance.happens(0.5):  # rain
            rain = chance.spells(
                steps, chance.between(3, 25) * self.day, 5 * self.hour, 100, scatter=0.7
            )
            total -= (
                fade(rain, self.hour) * chance.each(0.03, 0.5) * chance.rng.choice([1, 1, 1, -0.5])
            )
        for sign in (1, -1):  # events bring people, and closures keep them away
            every = chance.between(4, 80) * self.day
            spells = chance.spells(
                steps, every, chance.between(0.5, 4) * self.hour, chance.between(0.3, 3), 0.6
            )
            total += (
                sign
                * chance.between(0.1, 0.6)
                * fade(spells, chance.between(0.05, 0.6) * self.hour)
            )
        return (self.unrest * total).clip(-4, 2.5)

    def demand(self, periodic: bool) -> Array:
        """About 1 at a sensor's busy hours: (steps, N)."""
        chance = self.chance
        change = self.slow_change() + self.surprises()
        if periodic:
            return self.pattern() * np.exp(change + self.timetable())
        wander = chance.drift(self.steps, chance.between(3, 300))
        return 0.6 * np.exp(
            change + chance.between(0.05, 0.6) * fade(wander, chance.between(0.3, 10))
        )

    def congestion(self, demand: Array) -> Array:
        """From 0 in free flow to 1 at a standstill. Jams form above capacity or by accident, and spread upstream."""
        chance = self.chance
        mood = fade(
            chance.drift(self.steps, chance.between(0.4, 3) * self.hour, 0.2), 0.12 * self.hour
        )
        load = demand * np.exp(chance.between(0.03, 0.16) * mood)
        excess = load - chance.each(0.75, 1.15, spread=0.2)
        jam = sigmoid(excess * chance.each(10, 45)) * (0.7 + 0.3 * np.tanh(3 * excess))
        every = chance.between(2, 15) * self.day
        accidents = chance.spells(
            self.steps, every, 0.6 * self.hour, chance.between(0.5, 3), scatter=0.4
        )
        jam = np.maximum(jam, np.tanh(1.3 * accidents * demand))
        jam = fade(jam, chance.between(0.03, 0.2) * self.hour).clip(0, 1)
        return chance.travel(jam, chance.rng.uniform(0, 0.08) * self.hour)

    def jitter(self) -> Array:
        """An instrument's noise, of variance about 1, with calm and restless spells."""
        chance = self.chance
        noise = chance.drift(self.steps, chance.between(0.2, 1.5), 0.1)
        restless = chance.drift(self.steps, chance.between(1, 100), 0.1)
        return noise * np.exp(chance.between(0.1, 0.5) * restless)

    def counts(self, demand: Array) -> Array:
        """Vehicles, passengers or pedestrians a step: from one a week to thousands, alone or in groups."""
        chance = self.chance
        if self.day >= 48 and chance.happens(
            0.35
        ):  # a road carries only so much, and less in a jam
            capacity = chance.each(0.9, 1.6, spread=0.1)
            jam = self.congestion(demand) * chance.each(0.05, 0.3).clip(0, 0.8)
            demand = demand / (1 + (demand / capacity) ** 4) ** 0.25 * (1 - jam)
            size = chance.each(100, 900)
        elif chance.happens(0.25):
            size = chance.each(0.5, 30, spread=1.3)
        else:
            size = chance.each(20, 5000, spread=0.8)
        mean = size * demand * np.exp(chance.each(0.008, 0.12) * self.jitter().clip(-6, 6))
        if chance.happens(0.3):
            groups = chance.between(0.2, 4)
            mean = chance.rng.gamma(mean / groups + 1e-6, groups)
        return chance.rng.poisson(mean * self.opening_hours())

    def opening_hours(self) -> Array:
        """1 when a place is open, (steps, 1). Most are never shut."""
        rng = self.chance.rng
        is_open = np.ones(self.steps, bool)
        if self.chance.happens(0.18):
            is_open = (self.hours - rng.uniform(4.5, 9)) % 24 < rng.uniform(10, 20)
        if self.chance.happens(0.03):
            is_open &= (self.weekday != SUNDAY).repeat(self.day)
        return is_open[:, None]

    def speeds(self, demand: Array) -> Array:
        chance = self.chance
        jam = self.congestion(demand)
        depth = chance.each(0.5, 0.85, spread=0.2).clip(0, 0.95)
        slowing = chance.each(0.02, 0.35, spread=0.5).clip(0, 0.55) * demand.clip(0, 1.3)
        speed = (1 - slowing) * (1 - depth * jam)
        few_cars = chance.each(0.05, 2) * np.exp(-5 * demand)  # at night, one driver sets the mean
        noise = chance.each(0.005, 0.03, spread=0.5) * (1 + few_cars) + chance.each(
            0.02, 0.09
        ) * np.sqrt(jam * speed)
        jitter = self.jitter()
        jitter -= chance.between(0.01, 0.25) * jitter**2  # slow outliers, and no fast ones
        wander = chance.each(0.003, 0.025) * chance.drift(
            self.steps, chance.between(0.3, 12) * self.hour
        )
        speed = (speed + noise * jitter + wander).clip(0.04, 1.3)
        if chance.happens(0.1):  # as a travel time
            return 100 / speed
        return (65 * speed).round(1)

    def occupancies(self, demand: Array) -> Array:
        """The share of the time that a loop is covered."""
        jam = self.congestion(demand)
        covered = demand * (1 + self.chance.each(1, 4) * jam)
        return (
            0.08
            * covered
            * np.exp(self.chance.each(0.03, 0.15) * (1 + jam) * self.jitter().clip(-5, 5))
        )

    def car_parks(self, demand: Array) -> Array:
        """Cars stay for hours, so the count is smooth; and a car park can be full."""
        chance = self.chance
        spaces = chance.each(20, 1500, spread=0.7).round() + 5
        arriving = demand * self.opening_hours()
        arriving += np.sqrt(arriving / spaces) * chance.between(0.5, 5) * self.jitter()
        parked = fade(arriving, chance.between(0.5, 4) * self.hour) * chance.each(
            0.5, 1.4, spread=0.3
        )
        left = chance.each(0.02, 0.25) * (
            1 + 0.3 * chance.drift(self.steps, chance.between(0.5, 5) * self.day)
        )
        taken = ((parked + left).clip(0, 1) * spaces).round()
        return spaces - taken if chance.happens(0.35) else taken

    def levels(self, demand: Array) -> Array:
        """Anything else with a rhythm, of either sign: a net flow, a temperature, a load."""
        chance = self.chance
        level = (
            fade(demand, chance.between(0.1, 3) * self.hour)
            + chance.each(0.003, 0.1) * self.jitter()
        )
        level += chance.between(0.02, 0.6) * chance.drift(
            self.steps, chance.between(0.2, 5) * self.day, 2
        )
        return level + chance.rng.normal(0.5, 1.5)


def simulate(seed: Sequence[int], sensors: int) -> Network:
    """One network. The same seed gives the same network."""
    chance = Chance(seed, sensors)
    rng = chance.rng
    day = int(rng.choice(list(CLOCKS), p=[share for share, *_ in CLOCKS.values()]))
    _, fewest, most = CLOCKS[day]
    weeks = int(rng.integers(fewest, most + 1))
    if day == 24 and chance.happens(0.25):
        weeks = int(rng.integers(70, 100))
    periodic = chance.happens(0.97)
    sums = 8 // day if day < 8 else 1  # a long step is the sum of shorter ones
    city = City(chance, day * sums, 7 * weeks)
    instruments = [city.counts, city.speeds, city.occupancies, city.car_parks, city.levels]
    shares = [0.45, 0.39, 0.05, 0.08, 0.03] if day >= 96 else [0.75, 0.07, 0.03, 0.11, 0.04]
    readings = instruments[rng.choice(len(instruments), p=shares)](city.demand(periodic))
    by_day = readings.reshape(city.days, day, sums, sensors).sum(2).astype(np.float32)

    week = 7
    if day >= 24 and chance.happens(0.15):  # nights are cut out
        by_day = by_day[
            :, round(rng.uniform(5, 8) * city.hour) : round(rng.uniform(16.5, 23.5) * city.hour)
        ]
    if chance.happens(0.1):  # weekends are cut out
        by_day = by_day[city.weekday < SATURDAY]
        week = 5
    day = by_day.shape[1]
    values = spoil(chance, by_day.reshape(-1, sensors), day, week * day)

    graph = None
    if chance.happens(0.6):
        graph = np.exp(-((chance.distance / chance.between(1, 4)) ** 2)).astype(np.float32)
        graph = (graph > 0.3).astype(np.float32) if chance.happens(0.5) else graph * (graph > 0.1)
    if not periodic or chance.happens(0.01):  # now and then, a period goes unnoticed
        return Network(values, 0, 0, graph)
    return Network(values, day if day > 1 else 0, week * day, graph)
