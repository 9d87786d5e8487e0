"""Simulated networks of every kind: all that the shipped weights have ever seen.

A calendar drives demand, an instrument turns demand into readings, and faults spoil the record.
Every number is drawn anew for each network, so an encoder can only learn to read it from the past.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from extras.portable.simulator import instruments
from extras.portable.simulator.chance import Array, Chance
from extras.portable.simulator.city import SATURDAY, City
from extras.portable.simulator.faults import spoil

# Steps a day: its share of the networks, their fewest weeks, and their most.
CLOCKS = {
    1: (0.20, 30, 200),
    4: (0.01, 20, 70),
    12: (0.01, 10, 30),
    24: (0.31, 6, 30),
    48: (0.07, 4, 16),
    96: (0.11, 3, 12),
    144: (0.06, 3, 10),
    288: (0.21, 3, 10),
    720: (0.01, 2, 4),
    1440: (0.01, 1, 3),
}
# An instrument: its share of the networks with steps of up to 15 minutes, and of the others.
INSTRUMENTS = {
    instruments.counts: (0.45, 0.75),
    instruments.speeds: (0.39, 0.07),
    instruments.occupancies: (0.05, 0.03),
    instruments.car_parks: (0.08, 0.11),
    instruments.levels: (0.03, 0.04),
}
COARSEST = 8  # steps a day that are simulated; a longer step is a sum of those


class Network(NamedTuple):
    values: Array  # (steps, sensors), NaN where missing
    day: int  # in steps; 0 if there is none
    week: int
    graph: Array | None  # (sensors, sensors)


def simulate(seed: Sequence[int], sensors: int) -> Network:
    """One network. The same seed gives the same network."""
    chance = Chance(seed, sensors)
    rng = chance.rng
    day = int(rng.choice(list(CLOCKS), p=[share for share, *_ in CLOCKS.values()]))
    _, fewest, most = CLOCKS[day]
    weeks = int(rng.integers(fewest, most + 1))
    if day == 24 and chance.happens(0.35):  # long enough to have last year
        weeks = int(rng.integers(70, 100))
    periodic = chance.happens(0.97)
    summed = max(COARSEST // day, 1)
    city = City(chance, day * summed, 7 * weeks)
    shares = [fine if day >= 96 else coarse for fine, coarse in INSTRUMENTS.values()]
    instrument = list(INSTRUMENTS)[rng.choice(len(shares), p=shares)]
    readings = instrument(city, city.demand(periodic))
    by_day = readings.reshape(city.days, day, summed, sensors).sum(2).astype(np.float32)
    by_day = instruments.scaled(chance, by_day)

    week = 7
    if day >= 24 and chance.happens(0.15):  # nights are cut out
        morning = round(rng.uniform(5, 8) * city.hour)
        evening = round(rng.uniform(16.5, 23.5) * city.hour)
        by_day = by_day[:, morning:evening]
    if chance.happens(0.1):  # weekends are cut out
        by_day = by_day[city.weekday < SATURDAY]
        week = 5
    day = by_day.shape[1]
    values = spoil(chance, by_day.reshape(-1, sensors), day, week * day)

    graph = roads(chance) if chance.happens(0.6) else None
    if not periodic or chance.happens(0.01):  # now and then, a period goes unnoticed
        return Network(values, 0, 0, graph)
    return Network(values, day if day > 1 else 0, week * day, graph)


def roads(chance: Chance) -> Array:
    """A graph of near sensors: bare edges, or weights."""
    nearness = np.exp(-((chance.distance / chance.between(1, 4)) ** 2)).astype(np.float32)
    if chance.happens(0.5):
        return (nearness > 0.3).astype(np.float32)
    return nearness * (nearness > 0.1)
