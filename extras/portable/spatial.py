"""The portable spatial encoder: it corrects the temporal one by what happens at other sensors.

Each of a sensor's few peers is a token, so the cost is linear in the sensors. The peers vote on
whose surprises to trust, and a head restores the sensor's future and, if lost, its last patch.

A sensor's course is its surprises so far today, then those that the temporal encoder expects.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from extras.portable.layers import (
    MEDIAN,
    NEVER,
    FeedForward,
    average,
    mlp_stack,
    spread_out,
    squash,
    zero_linear,
)
from extras.portable.peers import KINSHIP
from extras.portable.rows import BEFORE, PATCH, STEPS
from extras.portable.temporal import Encoded

TRAITS = 4
AGREEMENTS = 4
PAIR_FEATURES = KINSHIP + TRAITS + AGREEMENTS
VOTES = 3


class Neighbourhoods(NamedTuple):
    """A row for each sensor and moment."""

    quantiles: Tensor  # (R, PATCH, Q): the temporal encoder's, as are the next three
    state: Tensor  # (R, width)
    blank: Tensor  # (R, 1)
    noise: Tensor  # (R, 1)
    usual: Tensor  # (R, PATCH): the last patch of a usual day, in original units
    course: Tensor  # (R, STEPS)
    known: Tensor  # (R, STEPS)
    crowd: Tensor  # (R, STEPS): the mean course of the whole network
    peer_courses: Tensor  # (R, PEERS, STEPS)
    peer_known: Tensor  # (R, PEERS, STEPS)
    pairs: Tensor  # (R, PEERS, PAIR_FEATURES)


class Corrected(NamedTuple):
    quantiles: Tensor  # (R, PATCH, Q), in original units
    state: Tensor  # (R, width)
    blank: Tensor  # (R, 1)
    last_patch: Tensor  # (R, PATCH): the last readings, restored


class SpatialEncoder(nn.Module):
    def __init__(self, temporal: int, dim: int = 32, width: int = 112, depth: int = 2) -> None:
        super().__init__()
        self.width = width
        self.embed_own = nn.Linear(temporal, dim)
        self.embed_pair = nn.Linear(PAIR_FEATURES, dim)
        self.block = FeedForward(dim, dim)
        self.vote = nn.Linear(dim, VOTES)
        self.head = mlp_stack(dim + 3 * STEPS + VOTES * (STEPS + PAIR_FEATURES), width, depth)
        self.trust = zero_linear(width, (VOTES + 2) * 2 * PATCH)
        self.correct = zero_linear(width, 4 * PATCH)

    def forward(self, rows: Neighbourhoods) -> Corrected:
        own = self.embed_own(rows.state)
        tokens = self.block(self.embed_pair(rows.pairs) + 0.3 * own[:, None])  # (R, PEERS, dim)
        silent = rows.peer_known.sum(2, keepdim=True) == 0
        votes = (self.vote(tokens) + NEVER * silent).mT.softmax(-1)  # (R, VOTES, PEERS)
        courses = average(votes, rows.peer_courses, rows.peer_known)  # (R, VOTES, STEPS)
        winners = torch.cat([courses, votes @ rows.pairs], 2).flatten(1)
        evidence = [own, rows.course, 1 - rows.known, 2 * rows.crowd, winners]
        state = self.head(torch.cat(evidence, 1))  # (R, width)
        return self.restore(state, courses, rows)

    def restore(self, state: Tensor, courses: Tensor, rows: Neighbourhoods) -> Corrected:
        """The last patch and the hidden one each borrow from the courses, and get a correction."""
        courses = torch.cat([courses, rows.crowd[:, None], rows.course[:, None]], 1)
        courses = courses[..., -2 * PATCH :]
        courses = courses * (1 + courses.abs() / 2)  # about the inverse of `squash`
        trust = self.trust(state).view_as(courses) / 4
        borrowed_last, borrowed_next = (trust * courses).sum(1).chunk(2, dim=1)
        shift_last, shift_next, widen_down, widen_up = (self.correct(state) / 4).chunk(4, dim=1)
        last_patch = rows.usual + rows.noise * (borrowed_last + shift_last)

        gaps = rows.quantiles.diff()
        doubt = gaps[..., MEDIAN - 1] + gaps[..., MEDIAN]  # between the quartiles
        median = rows.quantiles[..., MEDIAN] + rows.noise * borrowed_next + doubt * shift_next
        widen = torch.stack([widen_down, widen_up], 2).repeat_interleave(MEDIAN, dim=2)
        quantiles = spread_out(median, gaps * widen.clamp(max=3).exp())
        return Corrected(quantiles, state, rows.blank, last_patch)


def neighbourhoods(encoded: Encoded, peers: Tensor, kinship: Tensor) -> Neighbourhoods:
    """Set each row beside its peers of the same moment. The rows are whole networks: R = B·N."""
    quantiles, state, blank, level, noise, usual, surprise, known = encoded
    sensors = len(peers)

    def by_moment(x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, sensors))  # (B, N, ...)

    def of_peers(x: Tensor) -> Tensor:
        return by_moment(x)[:, peers].flatten(0, 1)  # (R, PEERS, ...)

    expected = (quantiles[..., MEDIAN] - level) / noise - usual[:, BEFORE:]
    course = squash(torch.cat([surprise, expected], 1))
    awake = known[:, -PATCH:].amax(1, keepdim=True)  # a dark sensor's forecast is no news
    known = torch.cat([known, awake.expand(-1, PATCH)], 1)
    doubt = (quantiles[..., -2] - quantiles[..., 1]).mean(1, keepdim=True) / noise
    height = level / noise + usual.mean(1, keepdim=True)
    strength = course.abs().mean(1, keepdim=True)
    traits = torch.cat([awake, (doubt + 0.02).log(), height.asinh() / 2, strength], 1)

    kinship = kinship.repeat(len(course) // sensors, 1, 1)  # (R, PEERS, KINSHIP)
    exists = kinship[..., -1:]
    peer_known = of_peers(known) * exists
    peer_courses = of_peers(course) * peer_known
    agreed = agreement(course[:, None], peer_courses, known[:, None] * peer_known)
    pairs = torch.cat([kinship, of_peers(traits), agreed], 2) * exists

    voice = known * (height / 4).abs().tanh()  # a sensor that is mostly 0 tells little
    crowd = by_moment(course * voice).sum(1) / (by_moment(voice).sum(1) + 2)  # few make no crowd
    crowd = crowd.repeat_interleave(sensors, dim=0)
    last_usual = level + noise * usual[:, BEFORE - PATCH : BEFORE]
    own = quantiles, state, blank, noise, last_usual, course, known
    return Neighbourhoods(*own, crowd, peer_courses, peer_known, pairs)


def agreement(mine: Tensor, theirs: Tensor, both: Tensor) -> Tensor:
    """How alike two courses have run today, where `both` are known: (R, PEERS, AGREEMENTS)."""

    def cosine(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(2) / (a.norm(dim=2) * b.norm(dim=2) + 1)

    both = both[..., :BEFORE]
    mine = mine[..., :BEFORE] * both
    theirs = theirs[..., :BEFORE] * both
    distance = (mine - theirs).abs().sum(2) / (both.sum(2) + 1)
    measures = [cosine(mine, theirs), cosine(mine.diff(), theirs.diff()), distance, both.mean(2)]
    return torch.stack(measures, 2)
