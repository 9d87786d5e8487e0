"""What a sensor makes of a city's demand. Each instrument maps (steps, N) to (steps, N)."""

import numpy as np

from extras.portable.simulator.chance import Array, Chance, fade, sigmoid
from extras.portable.simulator.city import SUNDAY, City


def counts(city: City, demand: Array) -> Array:
    """Vehicles, passengers or pedestrians: from one a week to thousands, alone or in groups."""
    chance = city.chance
    if city.day >= 48 and chance.happens(0.35):  # a road carries only so much, and less in a jam
        capacity = chance.each(0.9, 1.6, spread=0.1)
        jam = congestion(city, demand) * chance.each(0.05, 0.3).clip(0, 0.8)
        demand = demand / (1 + (demand / capacity) ** 4) ** 0.25 * (1 - jam)
        size = chance.each(100, 900)
    elif chance.happens(0.25):
        size = chance.each(0.5, 30, spread=1.3)
    else:
        size = chance.each(20, 5000, spread=0.8)
    mean = size * demand * np.exp(chance.each(0.008, 0.12) * jitter(city).clip(-6, 6))
    if chance.happens(0.3):
        groups = chance.between(0.2, 4)
        mean = chance.rng.gamma(mean / groups + 1e-6, groups)
    return chance.rng.poisson(mean * opening_hours(city))


def speeds(city: City, demand: Array) -> Array:
    chance = city.chance
    jam = congestion(city, demand)
    depth = chance.each(0.5, 0.85, spread=0.2).clip(0, 0.95)
    slowing = chance.each(0.02, 0.35, spread=0.5).clip(0, 0.55) * demand.clip(0, 1.3)
    speed = (1 - slowing) * (1 - depth * jam)
    few_cars = chance.each(0.05, 2) * np.exp(-5 * demand)  # at night, one driver sets the mean
    unsteady = chance.each(0.005, 0.03, spread=0.5) * (1 + few_cars)
    unsteady = unsteady + chance.each(0.02, 0.09) * np.sqrt(jam * speed)  # stop and go
    noise = jitter(city)
    noise -= chance.between(0.01, 0.25) * noise**2  # slow outliers, and no fast ones
    wander = chance.each(0.003, 0.025)
    wander = wander * chance.drift(city.steps, chance.between(0.3, 12) * city.hour)
    speed = (speed + unsteady * noise + wander).clip(0.04, 1.3)
    if chance.happens(0.1):  # as a travel time
        return 100 / speed
    return (65 * speed).round(1)


def occupancies(city: City, demand: Array) -> Array:
    """The share of the time that a loop is covered."""
    chance = city.chance
    jam = congestion(city, demand)
    covered = demand * (1 + chance.each(1, 4) * jam)
    return 0.08 * covered * np.exp(chance.each(0.03, 0.15) * (1 + jam) * jitter(city).clip(-5, 5))


def car_parks(city: City, demand: Array) -> Array:
    """Cars stay for hours, so the count is smooth; and a car park can be full."""
    chance = city.chance
    between = chance.between
    spaces = chance.each(20, 1500, spread=0.7).round() + 5
    arriving = demand * opening_hours(city)
    arriving += np.sqrt(arriving / spaces) * between(0.5, 5) * jitter(city)
    parked = fade(arriving, between(0.5, 4) * city.hour) * chance.each(0.5, 1.4, spread=0.3)
    overnight = chance.each(0.02, 0.25)
    overnight = overnight * (1 + 0.3 * chance.drift(city.steps, between(0.5, 5) * city.day))
    taken = ((parked + overnight).clip(0, 1) * spaces).round()
    return spaces - taken if chance.happens(0.35) else taken


def levels(city: City, demand: Array) -> Array:
    """Anything else with a rhythm, of either sign: a net flow, a temperature, a load."""
    chance = city.chance
    between = chance.between
    level = fade(demand, between(0.1, 3) * city.hour) + chance.each(0.003, 0.1) * jitter(city)
    level += between(0.02, 0.6) * chance.drift(city.steps, between(0.2, 5) * city.day, common=2)
    return level + chance.rng.normal(0.5, 1.5)


def scaled(chance: Chance, readings: Array) -> Array:
    """Now and then a scale ends, as percentages do, or it starts far above 0: (days, steps, N)."""
    if chance.happens(0.04):
        ceiling = np.quantile(readings, chance.rng.uniform(0.55, 0.97), axis=(0, 1))
        readings = np.minimum(readings, np.ceil(ceiling))
    if chance.happens(0.04):
        readings = readings + (chance.between(3, 100) * readings.std((0, 1))).round()
    return readings.astype(np.float32)


def congestion(city: City, demand: Array) -> Array:
    """From 0 in free flow to 1 at a standstill. Jams come of load or of accidents, and spread."""
    chance = city.chance
    between = chance.between
    hour = city.hour
    mood = fade(chance.drift(city.steps, between(0.4, 3) * hour, common=0.2), 0.12 * hour)
    load = demand * np.exp(between(0.03, 0.16) * mood)
    excess = load - chance.each(0.75, 1.15, spread=0.2)
    jam = sigmoid(excess * chance.each(10, 45)) * (0.7 + 0.3 * np.tanh(3 * excess))
    every = between(2, 15) * city.day
    accidents = chance.spells(city.steps, every, 0.6 * hour, reach=between(0.5, 3), scatter=0.4)
    jam = np.maximum(jam, np.tanh(1.3 * accidents * demand))
    jam = fade(jam, between(0.03, 0.2) * hour).clip(0, 1)
    return chance.travel(jam, chance.rng.uniform(0, 0.08) * hour)


def jitter(city: City) -> Array:
    """An instrument's noise, of variance about 1, with calm and restless spells."""
    chance = city.chance
    noise = chance.drift(city.steps, chance.between(0.2, 1.5), common=0.1)
    restless = chance.drift(city.steps, chance.between(1, 100), common=0.1)
    return noise * np.exp(chance.between(0.1, 0.5) * restless)


def opening_hours(city: City) -> Array:
    """True when the places are open, (steps, 1). Most are never shut."""
    chance = city.chance
    is_open = np.ones(city.steps, bool)
    if chance.happens(0.18):
        is_open = (city.hours - chance.rng.uniform(4.5, 9)) % 24 < chance.rng.uniform(10, 20)
    if chance.happens(0.03):
        is_open &= (city.weekday != SUNDAY).repeat(city.day)
    return is_open[:, None]
