"""What goes wrong between an instrument and a file, and what operators do to hide it."""

import numpy as np

from extras.portable.simulator.chance import Array, Chance


def spoil(chance: Chance, values: Array, day: int, week: int) -> Array:
    """Simulated readings, (steps, sensors), with the faults of real records."""
    steps = len(values)
    step = np.arange(steps)[:, None]

    def faulty(share: float, days_between: tuple, days_long: tuple) -> Array:
        """True in the spells of a fault, which strikes single sensors, or all at once."""
        every = chance.between(*days_between) * day
        length = chance.between(*days_long) * day
        reach = 1000 if chance.happens(0.25) else 0.01
        return (chance.spells(steps, every, length, reach) > 0.5) & chance.some(share)

    if day >= 24 and chance.happens(0.06):  # the clocks change, and the record does not follow
        shifted = np.roll(values, day // 24, axis=0)
        values = np.where(step < chance.rng.integers(steps), values, shifted)
    if chance.happens(0.25):  # a wild reading
        wild = chance.rng.random(values.shape) < chance.each(1e-4, 5e-3, spread=1)
        values = np.where(wild, (values * chance.rng.uniform(0, 2.2, values.shape)).round(), values)
    if chance.happens(0.1):  # a spike: a glitch, or days of counts that arrive at once
        spike = chance.rng.random(values.shape) < chance.each(2e-4, 5e-3)
        height = chance.between(2, 20) * np.exp(0.5 * chance.normal(*values.shape))
        values = np.where(spike, (height * (values + values.mean(0))).round(), values)
    if day > 1 and chance.happens(0.15):  # a lane is not counted
        values = np.where(faulty(0.5, (5, 60), (0.05, 4)), values // 2, values)
    if chance.happens(0.2):  # a broken sensor reports 0
        broken = faulty(0.7, (8, 100), (0.05, 4)) if day > 1 else faulty(0.5, (60, 900), (1, 15))
        values = np.where(broken, 0, values)
    if chance.happens(0.25):  # the last good reading stands in
        stuck = faulty(0.8, (8, 100), (0.1, 6)) if day > 1 else faulty(0.5, (80, 900), (2, 15))
        last_good = np.maximum.accumulate(np.where(stuck, 0, step), axis=0)
        values = np.take_along_axis(values, last_good, axis=0)
    if chance.happens(0.08):  # a straight line stands in
        filled = faulty(0.8, (3, 40), (0.03, 1))
        filled[0] = False
        for column, gap in zip(values.T, filled.T, strict=True):
            column[gap] = np.interp(np.flatnonzero(gap), np.flatnonzero(~gap), column[~gap])
    if chance.happens(0.2 if day >= 96 else 0.05):  # last week stands in
        copied = faulty(0.7, (3, 30), (0.3, 5)) | chance.some(0.15)
        for start in range(week, steps, week):
            now = slice(start, min(start + week, steps))
            before = slice(now.start - week, now.stop - week)
            values[now] = np.where(copied[now], values[before], values[now])

    missing = np.zeros(values.shape, bool)
    if chance.happens(0.4):  # outages
        missing |= faulty(0.8, (4, 60), (0.02, 3))
    if chance.happens(0.2):  # single readings are lost
        missing |= chance.rng.random(values.shape) < chance.each(0.002, 0.2)
    if chance.happens(0.1):  # some sensors are put up late
        missing |= (step < chance.rng.integers(steps, size=chance.sensors)) & chance.some(0.3)
    if day >= 12 and chance.happens(0.05):  # nobody reads the sensors at night
        missing |= (step + round(0.1 * day)) % day < chance.rng.uniform(0.3, 0.62) * day
    if chance.happens(0.03):  # nor on one day of the week
        missing |= step % week // day == chance.rng.integers(week // day)
    return np.where(missing, np.nan, values).astype(np.float32)
