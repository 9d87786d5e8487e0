"""Find each sensor's peers: the few others whose surprises tell most about its own."""

import torch
import torch.nn.functional as F
from torch import Tensor

from data import Timeline
from extras.portable.rows import cycles

PEERS = 12
KINSHIP = 5  # numbers that describe a pair: three correlations, the graph's weight, and 1 if there is such a peer
MOMENTS = 2048  # the correlations rest on at most so many
EARLIER = 3  # steps averaged before each moment
LATER = 6  # and after it
GRAPH_BONUS = 0.15  # an edge counts as much as this much correlation
CHUNK = 256  # moments, or sensors, at a time


def surprises(timeline: Timeline, ends: Tensor, period: Tensor) -> Tensor:
    """How far the steps before `ends` lay from earlier days, first the earlier steps, then the later: (M, N, 2)."""
    day, week = cycles(period)
    lags = torch.cat([0 * day, day, 2 * day, week, 2 * week, 3 * week])
    weight = torch.tensor([0.15, 0.15, 1, 1, 1], device=lags.device)[:, None]
    steps = torch.arange(-EARLIER - LATER, 0, device=lags.device)
    readings = timeline.past(ends, (steps - lags[:, None])[None])  # (M, N, lags, steps)
    before = readings[:, :, 1:]
    usual = (weight * before).nansum(2) / (weight * ~before.isnan()).sum(2)
    earlier, later = (readings[:, :, 0] - usual).split([EARLIER, LATER], dim=2)
    return torch.stack([earlier.nanmean(2), later.nanmean(2)], dim=2)


def standardise(x: Tensor) -> Tensor:
    """Columns of mean 0 and length 1, so that their products are correlations: (M, N)."""
    x = (x - x.nanmean(0)).nan_to_num()
    return F.normalize(x, dim=0, eps=1e-6)


def find_peers(timeline: Timeline, steps: int, period: Tensor) -> tuple[Tensor, Tensor]:
    """From the first `steps` steps and the graph: each sensor's peers, (N, PEERS), and how they are related.

    Only here does the work grow with the square of the sensors, and it is done once.
    """
    device = timeline.device
    sensors = len(timeline.sensors)
    ends = torch.linspace(1, steps, min(steps, MOMENTS), device=device).long()
    surprise = torch.cat([surprises(timeline, part, period) for part in ends.split(CHUNK)])
    typical = surprise.abs().nanmean((0, 2), keepdim=True)
    earlier, later = (surprise / (2 * typical + 1e-12)).asinh().unbind(2)  # asinh tames outliers
    change = standardise(later - earlier)
    earlier = standardise(earlier)
    later = standardise(later)
    news = standardise(
        later - earlier * (earlier * later).sum(0)
    )  # what a sensor's own past does not tell
    graph = timeline.series.graph

    peers = torch.zeros(sensors, PEERS, dtype=torch.long, device=device)
    kinship = torch.zeros(sensors, PEERS, KINSHIP, device=device)
    count = min(PEERS, sensors - 1)
    for own in timeline.sensors.split(CHUNK):
        together = later[:, own].T @ later  # (CHUNK, N)
        follows = news[:, own].T @ earlier
        moves_with = change[:, own].T @ change
        edge = torch.zeros_like(together)
        if graph is not None:
            index = own.cpu().numpy()
            edge = torch.maximum(torch.tensor(graph[index]), torch.tensor(graph[:, index].T)).to(
                edge
            )
            edge[torch.arange(len(own)), own] = 0
            edge = edge / edge.amax(1, keepdim=True).clamp(min=1e-12)
        worth = together + follows + moves_with + GRAPH_BONUS * edge
        worth[torch.arange(len(own)), own] = -torch.inf
        best = worth.topk(count).indices  # (CHUNK, count)
        pairs = torch.stack([together, 3 * follows, moves_with, edge, torch.ones_like(edge)], dim=2)
        peers[own, :count] = best
        kinship[own, :count] = pairs.gather(1, best[..., None].expand(-1, -1, KINSHIP))
    return peers, kinship
