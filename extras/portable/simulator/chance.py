"""The simulator's kinds of randomness, most of which neighbouring sensors share in part."""

from collections.abc import Sequence

import numpy as np

Array = np.ndarray


class Chance:
    """Random numbers for one network, whose sensors stand in order along a road."""

    def __init__(self, seed: Sequence[int], sensors: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.sensors = sensors
        self.place = np.cumsum(self.rng.exponential(1, sensors))
        self.distance = abs(self.place[:, None] - self.place)  # (N, N)

    def happens(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm: as likely from 1 to 10 as from 10 to 100."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def each(self, low: float, high: float, spread: float = 0.4) -> Array:
        """One number a sensor, scattered around the network's own."""
        return self.between(low, high) * np.exp(spread * self.normal(self.sensors))

    def some(self, share: float) -> Array:
        """True for about that share of the sensors."""
        return self.rng.random(self.sensors) < share

    def normal(self, *shape: int) -> Array:
        return self.rng.standard_normal(shape, dtype=np.float32)

    def shared(self, steps: int, common: float = 0.8) -> Array:
        """White noise of variance 1: part everyone's, part the neighbours', part a sensor's own.

        The larger `common`, the more tends to be everyone's. → (steps, N).
        """
        everyones, local, own = self.rng.dirichlet([common, 1.0, 0.8])
        nearness = np.exp(-self.distance / self.between(0.5, 6))
        nearness /= np.linalg.norm(nearness, axis=0)
        mixing = local**0.5 * nearness + own**0.5 * np.eye(self.sensors)
        exposure = everyones**0.5 * self.each(1, 1, spread=0.3)
        mixing = np.vstack([mixing, exposure])  # (N + 1, N)
        mixing /= np.linalg.norm(mixing, axis=0)
        return self.normal(steps, self.sensors + 1) @ mixing.astype(np.float32)

    def drift(self, steps: int, memory: float, common: float = 0.8) -> Array:
        """Shared noise of variance 1 that forgets in about `memory` steps."""
        kept = np.exp(-1 / memory)
        return fade(self.shared(steps, common), memory) * float(((1 + kept) / (1 - kept)) ** 0.5)

    def spells(
        self, steps: int, every: float, length: float, reach: float = 0.01, scatter: float = 0.0
    ) -> Array:
        """About 1 for some `length` steps, once in `every` steps, and else 0: (steps, N).

        A spell is felt up to about `reach` along the road, and `scatter` varies its strength.
        """
        felt = np.exp(-((self.distance / reach) ** 2))  # (N, N)
        count = self.rng.poisson(steps / every * self.sensors / felt.sum(1).mean())
        start = self.rng.integers(steps, size=count)
        duration = np.ceil(length * np.exp(0.8 * self.normal(count))).astype(int)
        strength = felt[self.rng.integers(self.sensors, size=count)]  # (count, N)
        strength = strength * np.exp(scatter * self.normal(count, 1))
        changes = np.zeros((steps + 1, self.sensors))
        np.add.at(changes, start, strength)
        np.add.at(changes, np.minimum(start + duration, steps), -strength)
        return changes[:-1].cumsum(0).astype(np.float32)

    def travel(self, values: Array, pace: float) -> Array:
        """The same, reaching each sensor `pace` steps later for each unit of road."""
        delays = np.round(self.place * pace).astype(int)
        return np.stack(
            [np.roll(column, delay) for column, delay in zip(values.T, delays, strict=True)], 1
        )


def fade(values: Array, memory: float) -> Array:
    """An exponential moving average down the steps. It wraps around, so it has no odd start."""
    kept = np.exp(-1 / memory)
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(len(values)))
    response = ((1 - kept) / (1 - kept * turn)).astype(np.complex64)
    spectrum = np.fft.rfft(values.astype(np.float32), axis=0)
    return np.fft.irfft(spectrum * response[:, None], len(values), axis=0)


def sigmoid(values: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(values / 2)
