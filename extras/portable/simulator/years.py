"""What moves a whole day's demand: seasons, growth, new levels, holidays and weather.

Each function gives logarithms, which add: (days, N).
"""

import numpy as np

from extras.portable.simulator.chance import Array, Chance, fade

YEAR = 364  # days: whole weeks, as most holidays keep their weekday


def seasons(chance: Chance, days: int) -> Array:
    """A yearly wave with overtones: faint on a motorway, and most of the signal on a cycle path."""
    years = np.arange(days)[:, None] / (YEAR + 1)
    overtones = chance.between(0.05, 0.6)
    wave = np.zeros((days, chance.sensors))
    for n in range(1, 6):
        phase = chance.rng.random() + 0.03 * chance.normal(chance.sensors)
        size = 1 if n == 1 else overtones * chance.rng.normal() / n**0.5
        wave += size * np.sin(2 * np.pi * (n * years + phase))
    return wave * chance.each(0.01, 0.7 if chance.happens(0.4) else 0.2, spread=0.3)


def growth(chance: Chance, days: int) -> Array:
    """A trend whose pace changes over months, and now and then a place that opens and fills."""
    change = np.zeros((days, chance.sensors))
    if chance.happens(0.3):
        pace = 0.4 + chance.drift(days, chance.between(60, 600), common=3)
        change += (pace * chance.each(2e-4, 5e-3)).cumsum(0)
        change = 1.5 * np.tanh((change - change[0]) / 1.5)  # nothing grows for ever
    if chance.happens(0.06):
        filled = (np.arange(days)[:, None] + 1) / days
        change += np.log(filled + chance.each(0.03, 0.6)) * chance.some(0.7)
    return change


def new_levels(chance: Chance, days: int) -> Array:
    """Road works that end, a new lane that stays, and a slump from which all slowly recover."""
    between = chance.between
    works = chance.spells(days, between(60, 1500), between(3, 60), reach=1, scatter=0.7)
    change = works.clip(0, 4) * chance.rng.normal(-0.1, 0.3, chance.sensors)
    if chance.happens(0.25):
        steps = chance.rng.random(change.shape) < 1 / between(40, 600)
        sizes = between(0.05, 0.5) * chance.normal(*change.shape)
        change += (steps * sizes).cumsum(0).clip(-1.5, 1.2)
    if chance.happens(0.04):
        since = np.arange(days)[:, None] - chance.rng.integers(days)
        fallen = (since / between(1, 15)).clip(0, 1)
        change -= chance.each(0.3, 1.6) * fallen * np.exp(-since.clip(0) / between(30, 400))
    return change


def around_holidays(chance: Chance, holiday: Array, vacation: Array) -> Array:
    """What holidays do beyond being days off. People leave on the eve, and come back after."""
    change = np.zeros((len(holiday), chance.sensors))
    if chance.happens(0.6):
        size = chance.between(0.05, 0.5)
        lean = chance.rng.normal(-0.4, 0.8) + 0.4 * chance.normal(chance.sensors)
        for days_after, share in ((-1, 0.4), (0, 1), (1, 0.5), (2, 0.2)):
            effect = size * share * (lean + 0.4 * chance.normal(chance.sensors))
            change += np.roll(holiday, days_after)[:, None] * effect
        away = fade(vacation[:, None], chance.between(0.3, 3))
        change += away * 0.5 * size * (lean - 0.3)
    return change


def weather(chance: Chance, day_off: Array) -> Array:
    """Fine spells and washed-out days, which all sensors share. They tell most on days off."""
    days = len(day_off)
    if not chance.happens(0.35):
        return np.zeros((days, chance.sensors))
    warmth = chance.drift(days, chance.between(1.5, 8), common=10)
    clouds = chance.drift(days, chance.between(0.5, 2), common=10)
    rain = (clouds - chance.rng.uniform(0, 1.5)).clip(0) ** 1.3
    exposure = chance.each(0.02, 0.3, spread=0.3) * np.where(day_off[:, None], 1.4, 1)
    return exposure * (chance.between(0.2, 1) * warmth - chance.between(0.8, 2.5) * rain)
