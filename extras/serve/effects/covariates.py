"""What covariates do to the logarithms of the readings.

Shapes: T steps, n sensors, F features. A covariate is (T, 1), or (T, n) if each sensor has its own.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from harness.messages import say

FOLDS = 8
NEIGHBOURS = 4  # cycles on either side, beside which a step is set
SHARED_RIDGES = (1, 8, 60)  # in days of evidence that there is no effect,
OWN_RIDGES = (5, 50, 2000)  # and that a sensor's effect is the network's
REWEIGHTINGS = 2  # towards the absolute error
HOURS_LATER = (-2, -1, 1, 2, 3, 4, 5, 6)  # an effect may come so long after its cause
_MIDDLE_RIDGES = (SHARED_RIDGES[1], OWN_RIDGES[1])
_AT_ONCE = 8  # covariates in one regression, whose time grows with their fourth power


def comes_in_bursts(column: np.ndarray) -> bool:
    """Rain and events are mostly absent, and a temperature is not."""
    return bool((column == np.nanmin(column)).sum() > 0.4 * np.isfinite(column).sum())


def _delayed(x: np.ndarray, steps: int) -> np.ndarray:
    return x[(np.arange(len(x)) - steps).clip(0, len(x) - 1)]


def _recent_mean(x: np.ndarray, steps: int) -> np.ndarray:
    sums = np.pad(x, [(steps, 0), (0, 0)], "edge").cumsum(0, dtype=float)
    return (sums[steps:] - sums[:-steps]) / steps


def _features(column: np.ndarray, steps: int, day: int, weekend: np.ndarray) -> np.ndarray:
    """The ways in which a covariate may act: (T, 1 or n, F). Its first `steps` set its range."""
    past = column[:steps]
    x = column.clip(np.nanmin(past), np.nanmax(past)) - np.nanmin(past)
    if comes_in_bursts(past):
        x = np.sqrt(np.nan_to_num(x))
        x = x / max(x[:steps].std(), 0.25 * x.max())
        shapes = [x, 2.0 * (x > 0)]
        hours = list(HOURS_LATER)
    else:
        x = np.nan_to_num((x - np.nanmean(x[:steps])) / np.nanstd(x[:steps]))
        shapes = [x, *(np.maximum(x - knot, 0) for knot in (-1, 0, 1))]
        hours = []
    shapes += [x * weekend[:, None], _delayed(_recent_mean(x, day), max(day // 2, 1))]
    if day > 1:
        angle = 2 * np.pi * np.arange(len(x))[:, None] / day
        shapes += [x * np.sin(angle), x * np.cos(angle), _recent_mean(x, max(day // 4, 1))]
        shapes += [_delayed(_recent_mean(x, max(day // 2, 1)), -day // 4)]
        shapes += [_delayed(x, lag) for lag in sorted({h * day // 24 for h in hours} - {0})]
    return np.stack(shapes, axis=2).astype(np.float32)


def _less_neighbours(x: Tensor, cycle: int) -> Tensor:
    """Each step less the mean of the same step in the cycles around it, which takes seasons out."""
    known = (~x.isnan()).float()
    filled = x.nan_to_num()
    sums = torch.zeros_like(x)
    counts = torch.zeros_like(x)
    for lag in range(cycle, NEIGHBOURS * cycle + 1, cycle):
        for total, part in ((sums, filled), (counts, known)):
            total[lag:] += part[:-lag]
            total[:-lag] += part[lag:]
    return x - sums / counts


class _Folds:
    """The sums that a weighted least-squares fit needs, for each fold and sensor."""

    def __init__(self, design: Tensor, target: Tensor, weight: Tensor, fold: Tensor) -> None:
        grams = []
        moments = []
        for number in range(FOLDS):
            mine = fold == number
            x = design[mine].transpose(0, 1)  # (1 or n, steps, F)
            weighted = (x * weight[mine].T[..., None]).mT  # (n, F, steps)
            grams.append(weighted @ x)
            moments.append(weighted @ target[mine].T[..., None])
        self.gram = torch.stack(grams).double()  # (FOLDS, n, F, F)
        self.moment = torch.stack(moments).double()  # (FOLDS, n, F, 1)

    def fit(self, used: Tensor, ridges: tuple[int, int]) -> Tensor:
        """The coefficients, 0 for the features that are not `used`: (n, F)."""
        gram = self.gram.sum(0)[:, used][:, :, used]
        found = torch.zeros(self.moment.shape[1:3])
        found[:, used] = _solve(gram, self.moment.sum(0)[:, used], ridges)[..., 0].float()
        return found

    def gains(self, used: Tensor, ridges: tuple[int, int]) -> Tensor:
        """How far each fold's squared error falls, by a fit on the other folds: (FOLDS,)."""
        gram = self.gram[:, :, used][..., used]
        moment = self.moment[:, :, used]
        beta = _solve(gram.sum(0) - gram, moment.sum(0) - moment, ridges)
        return (beta * (2 * moment - gram @ beta)).sum((1, 2, 3))


def _solve(gram: Tensor, moment: Tensor, ridges: tuple[int, int]) -> Tensor:
    """One regression for the network, then each sensor's departure from it."""
    eye = torch.eye(gram.shape[-1])
    pooled = gram.mean(-3, keepdim=True) + ridges[0] * eye
    shared = torch.linalg.solve(pooled, moment.mean(-3, keepdim=True))
    return shared + torch.linalg.solve(gram + ridges[1] * eye, moment - gram @ shared)


def _select(folds: _Folds, owner: Tensor) -> tuple[Tensor, tuple[int, int]]:
    """The features of those covariates that clearly help on unseen folds, and the best ridges."""
    used = torch.ones_like(owner, dtype=torch.bool)
    choices = itertools.product(SHARED_RIDGES, OWN_RIDGES)
    ridges = max(choices, key=lambda ridges: float(folds.gains(used, ridges).sum()))
    alone = {n: float(folds.gains(owner == n, ridges).sum()) for n in owner.unique().tolist()}
    for number in sorted(alone, key=alone.__getitem__):  # the least useful first
        others = used & (owner != number)
        added = folds.gains(used, ridges) - folds.gains(others, ridges)
        if added.mean() <= added.std() / math.sqrt(FOLDS):
            used = others
    return used, ridges


def _effect(features: Tensor, beta: Tensor) -> Tensor:
    return torch.einsum("tnf,nf->tn", features, beta)


def _robust_fit(
    design: Tensor, target: Tensor, weights: Tensor, fold: Tensor, owner: Tensor
) -> Tensor:
    beta = torch.zeros(target.shape[1], len(owner))
    for turn in range(REWEIGHTINGS + 1):
        miss = (target - _effect(design, beta)).abs()
        typical = (weights * miss).sum(0) / weights.sum(0).clamp(min=1e-9) + 1e-6
        folds = _Folds(design, target, weights / (miss / typical).clamp(min=1), fold)
        if turn < REWEIGHTINGS:
            beta = folds.fit(owner >= 0, _MIDDLE_RIDGES)
    return folds.fit(*_select(folds, owner))


def covariate_effects(
    logs: np.ndarray,
    weight: np.ndarray,
    columns: list[np.ndarray],
    day: int,
    cycle: int,
    weekend: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The effect of all covariates, (T, n), and each one's on the network, (T, covariates).

    `logs` and `weight` are of the steps to learn from. The columns and `weekend` run on.
    """
    steps = len(logs)
    target = _less_neighbours(torch.from_numpy(logs), cycle)
    weights = torch.from_numpy(weight).nan_to_num() * ~target.isnan() / day  # a day weighs 1
    target = target.nan_to_num()
    block = day * min(max(steps // (4 * FOLDS * day), 1), 7)  # whole days, up to a week
    fold = torch.arange(steps) // block % FOLDS

    def features_of(group: list[int]) -> tuple[Tensor, Tensor, Tensor]:
        """The features, (T, 1 or n, F); what is fitted of them; and the covariate of each, (F,)."""
        parts = {n: torch.from_numpy(_features(columns[n], steps, day, weekend)) for n in group}
        width = max(part.shape[1] for part in parts.values())
        owner = torch.cat([torch.full(part.shape[2:], n) for n, part in parts.items()])
        features = torch.cat([part.expand(-1, width, -1) for part in parts.values()], dim=2)
        features -= features[:steps].mean(0)
        return features, _less_neighbours(features[:steps], cycle).nan_to_num(), owner

    def gain_alone(number: int) -> float:
        _, design, owner = features_of([number])
        return float(_Folds(design, target, weights, fold).gains(owner >= 0, _MIDDLE_RIDGES).sum())

    order = list(range(len(columns)))
    if len(order) > _AT_ONCE:
        say(f"fitting the effects of {len(order)} covariates, {_AT_ONCE} at a time")
        order.sort(key=gain_alone, reverse=True)
    total = torch.zeros(len(weekend), logs.shape[1])
    each = torch.zeros(len(weekend), len(columns))
    for start in range(0, len(order), _AT_ONCE):  # each group explains what the stronger ones left
        group = order[start : start + _AT_ONCE]
        features, design, owner = features_of(group)
        beta = _robust_fit(design, target, weights, fold, owner)
        target = target - _effect(design, beta)
        total += _effect(features, beta)
        for number in group:
            each[:, number] = _effect(features, beta * (owner == number)).mean(1)
    return total.numpy(), each.numpy()
