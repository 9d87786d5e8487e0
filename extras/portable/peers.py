"""Find each sensor's peers: the few others whose surprises tell most about its own."""

import torch
import torch.nn.functional as F
from torch import Tensor

from data import Timeline
from extras.portable.rows import cycles

PEERS = 12
KINSHIP = 6  # of a pair: three correlations, the edge, a regression's weight, and 1 if it exists
REGRESSION = 4  # where among those the regression's weight stands,
REGRESSION_GAIN = 4  # and what it is multiplied by
MOMENTS = 2048  # the correlations rest on at most so many
EARLIER = 3  # a moment's steps: so many earlier ones,
LATER = 6  # then so many later ones
GRAPH_BONUS = 0.15  # an edge counts as much as this much correlation
STAND_IN = 0.01  # the weight of the last two days: they count only where no week is known
RIDGE = 0.2
CHUNK = 256  # sensors at a time
ROWS = 2**15  # pairs of a moment and a sensor at a time


def surprises(timeline: Timeline, ends: Tensor, period: Tensor) -> Tensor:
    """How far a moment's earlier and later steps lay from other days: (M,) → (M, N, 2)."""
    day, week = cycles(period)
    lags = torch.cat([0 * day, day, 2 * day, week, 2 * week, 3 * week])
    weight = torch.tensor([STAND_IN, STAND_IN, 1, 1, 1], device=lags.device)[:, None]
    steps = torch.arange(-EARLIER - LATER, 0, device=lags.device)
    readings = timeline.past(ends, (steps - lags[:, None])[None])  # (M, N, lags, steps)
    before = readings[:, :, 1:]
    usual = (weight * before).nansum(2) / (weight * ~before.isnan()).sum(2)
    earlier, later = (readings[:, :, 0] - usual).split([EARLIER, LATER], dim=2)
    return torch.stack([earlier.nanmean(2), later.nanmean(2)], dim=2)


def standardise(x: Tensor) -> Tensor:
    """Rows of mean 0 and length 1, so that their products are correlations: (N, M)."""
    x = (x - x.nanmean(1, keepdim=True)).nan_to_num()
    return F.normalize(x, dim=1, eps=1e-6)


def edges(timeline: Timeline, own: Tensor) -> Tensor:
    """The graph's weights in either direction, 1 for each sensor's strongest: (n,) → (n, N)."""
    graph = timeline.series.graph
    if graph is None:
        return torch.zeros(len(own), len(timeline.sensors), device=own.device)
    index = own.cpu().numpy()
    weights = torch.tensor(graph[index]).maximum(torch.tensor(graph[:, index].T))
    weights = weights.to(own.device, torch.float32).scatter(1, own[:, None], 0)
    return weights / weights.amax(1, keepdim=True).clamp(min=1e-12)


def regress(own: Tensor, peers: Tensor) -> Tensor:
    """What each peer tells that the others do not: (n, M), (n, peers, M) → (n, peers)."""
    gram = peers @ peers.mT + RIDGE * torch.eye(peers.shape[1], device=own.device)
    return torch.linalg.solve(gram, peers @ own[..., None])[..., 0]


def find_peers(timeline: Timeline, steps: int, period: Tensor) -> tuple[Tensor, Tensor]:
    """From the first `steps` steps and the graph: the peers, (N, PEERS), and their kinship.

    Only here does the work grow with the square of the sensors, and it is done once.
    """
    device = timeline.device
    sensors = len(timeline.sensors)
    _, week = cycles(period)
    first = min(int(week) + EARLIER + LATER, steps // 2)  # a first weekend surprises everyone
    ends = torch.linspace(first, steps, min(steps - first, MOMENTS), device=device).long()
    parts = ends.split(max(ROWS // sensors, 1))
    surprise = torch.cat([surprises(timeline, part, period) for part in parts])
    typical = surprise.abs().nanmean((0, 2), keepdim=True)
    tamed = (surprise / (2 * typical + 1e-12)).asinh()
    earlier, later = tamed.permute(2, 1, 0).contiguous()  # each (N, M)
    change = standardise(later - earlier)
    earlier = standardise(earlier)
    later = standardise(later)
    foreseen = earlier * (earlier * later).sum(1, keepdim=True)
    news = standardise(later - foreseen)  # what a sensor's own past does not tell

    peers = torch.zeros(sensors, PEERS, dtype=torch.long, device=device)
    kinship = torch.zeros(sensors, PEERS, KINSHIP, device=device)
    count = min(PEERS, sensors - 1)
    for own in timeline.sensors.split(CHUNK):
        together = later[own] @ later.T  # (CHUNK, N)
        follows = news[own] @ earlier.T
        moves_with = change[own] @ change.T
        edge = edges(timeline, own)
        worth = together + follows + moves_with + GRAPH_BONUS * edge
        best = worth.scatter(1, own[:, None], -torch.inf).topk(count).indices  # (CHUNK, count)
        measures = [x.gather(1, best) for x in (together, 3 * follows, moves_with, edge)]
        weight = REGRESSION_GAIN * regress(later[own], later[best])
        peers[own, :count] = best
        kinship[own, :count] = torch.stack([*measures, weight, torch.ones_like(weight)], dim=2)
    return peers, kinship
