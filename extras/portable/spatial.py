"""The portable spatial encoder. It corrects the temporal one from what is happening at other sensors.

Each of a sensor's few peers is a token, so the cost is linear in the sensors. The peers vote on whose surprises
to trust, and a head restores the sensor's hidden patches: the future, and its last readings if they are lost.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from extras.portable.layers import MEDIAN, FeedForward, average, spread_out, squash, zero_linear
from extras.portable.peers import KINSHIP
from extras.portable.rows import BEFORE, PATCH
from extras.portable.temporal import STEPS, Encoded

TRAITS = 4
PAIR_FEATURES = KINSHIP + TRAITS + 4
VOTES = 3


class Neighbourhoods(NamedTuple):
    """A row for each sensor and moment. A course is today's surprises, then those that the temporal encoder expects."""

    quantiles: Tensor  # (R, PATCH, Q): the temporal encoder's
    state: Tensor  # (R, width): the temporal encoder's
    noise: Tensor  # (R, 1)
    blank: Tensor  # (R, 1): True for a row without any reading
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
    last_patch: Tensor  # (R, PATCH): the last readings, restored
    blank: Tensor  # (R, 1)


def neighbourhoods(encoded: Encoded, peers: Tensor, kinship: Tensor) -> Neighbourhoods:
    """Set each row beside its peers' rows of the same moment. `encoded` holds whole networks: R = B·N."""
    sensors = len(peers)
    expected = (encoded.quantiles[..., MEDIAN] - encoded.level) / encoded.noise - encoded.usual[
        :, BEFORE:
    ]
    awake = encoded.known[:, -PATCH:].amax(1, keepdim=True)  # a dark sensor's forecast is no news
    course = squash(torch.cat([encoded.surprise, expected], 1))
    known = torch.cat([encoded.known, awake.expand(-1, PATCH)], 1)
    doubt = (encoded.quantiles[..., -2] - encoded.quantiles[..., 1]).mean(
        1, keepdim=True
    ) / encoded.noise
    height = encoded.level / encoded.noise + encoded.usual.mean(1, keepdim=True)
    strength = course.abs().mean(1, keepdim=True)
    traits = torch.cat([awake, (doubt + 0.02).log(), height.asinh() / 2, strength], 1)

    def by_moment(x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, sensors))  # (B, N, ...)

    def of_peers(x: Tensor) -> Tensor:
        return by_moment(x)[:, peers].flatten(0, 1)  # (R, PEERS, ...)

    moments = len(course) // sensors
    kinship = kinship.repeat(moments, 1, 1)
    peer_known = of_peers(known) * kinship[..., -1:]
    peer_courses = of_peers(course) * peer_known
    both = (peer_known * known[:, None])[..., :BEFORE]
    mine = course[:, None, :BEFORE] * both
    theirs = peer_courses[..., :BEFORE] * both
    agreement = [
        (mine * theirs).sum(2) / (mine.norm(dim=2) * theirs.norm(dim=2) + 1),
        (mine.diff() * theirs.diff()).sum(2)
        / (mine.diff().norm(dim=2) * theirs.diff().norm(dim=2) + 1),
        (mine - theirs).abs().sum(2) / (both.sum(2) + 1),
        both.mean(2),
    ]
    pairs = torch.cat([kinship, of_peers(traits), torch.stack(agreement, 2)], 2) * kinship[..., -1:]
    crowd = by_moment(course * known).sum(1) / (
        by_moment(known).sum(1) + 2
    )  # (B, STEPS); few make no crowd
    usual = encoded.level + encoded.noise * encoded.usual[:, BEFORE - PATCH : BEFORE]
    crowd = crowd.repeat_interleave(sensors, dim=0)
    own = (encoded.quantiles, encoded.state, encoded.noise, encoded.blank, usual, course, known)
    return Neighbourhoods(*own, crowd, peer_courses, peer_known, pairs)


class SpatialEncoder(nn.Module):
    def __init__(
        self, temporal_width: int, dim: int = 32, width: int = 112, depth: int = 2
    ) -> None:
        super().__init__()
        self.width = width
        self.embed_own = nn.Linear(temporal_width, dim)
        self.embed_pair = nn.Linear(PAIR_FEATURES, dim)
        self.block = FeedForward(dim, dim)
        self.vote = nn.Linear(dim, VOTES)
        self.compare = nn.Linear(dim + 3 * STEPS + VOTES * (STEPS + PAIR_FEATURES), width)
        self.head = nn.Sequential(
            *(FeedForward(width, width) for _ in range(depth)), nn.LayerNorm(width)
        )
        self.trust = zero_linear(width, (VOTES + 2) * 2 * PATCH)
        self.correct = zero_linear(width, 4 * PATCH)

    def forward(self, rows: Neighbourhoods) -> Corrected:
        own = self.embed_own(rows.state)
        tokens = self.block(self.embed_pair(rows.pairs) + 0.3 * own[:, None])  # (R, PEERS, dim)
        silent = rows.peer_known.sum(2, keepdim=True) == 0
        votes = (self.vote(tokens) - 30 * silent).mT.softmax(-1)  # (R, VOTES, PEERS)
        courses = average(votes, rows.peer_courses, rows.peer_known)  # (R, VOTES, STEPS)
        evidence = [
            own,
            rows.course,
            1 - rows.known,
            2 * rows.crowd,
            courses.flatten(1),
            (votes @ rows.pairs).flatten(1),
        ]
        state = self.head(self.compare(torch.cat(evidence, 1)))  # (R, width)
        return self.restore(state, courses, rows)

    def restore(self, state: Tensor, courses: Tensor, rows: Neighbourhoods) -> Corrected:
        """The last patch and the next one each take a share of the courses, and a correction."""
        courses = torch.cat([courses, rows.crowd[:, None], rows.course[:, None]], 1)[
            ..., -2 * PATCH :
        ]
        courses = courses * (1 + courses.abs() / 2)  # about the inverse of `squash`
        trust = self.trust(state).unflatten(1, (VOTES + 2, 2 * PATCH)) / 4
        borrowed_last, borrowed_next = (trust * courses).sum(1).chunk(2, dim=1)
        shift_last, shift_next, widen_down, widen_up = (self.correct(state) / 4).chunk(4, dim=1)
        gaps = rows.quantiles.diff()
        doubt = gaps[..., MEDIAN - 1] + gaps[..., MEDIAN]
        median = rows.quantiles[..., MEDIAN] + rows.noise * borrowed_next + doubt * shift_next
        widen = torch.stack([widen_down, widen_up], 2).repeat_interleave(MEDIAN, dim=2)
        quantiles = spread_out(median, gaps * widen.clamp(max=3).exp())
        last_patch = rows.usual + rows.noise * (borrowed_last + shift_last)
        return Corrected(quantiles, state, last_patch, rows.blank)
