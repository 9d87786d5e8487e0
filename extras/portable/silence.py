"""Two more opinions on a sensor that has just lost its last patch. Nothing is learned here.

One is its peers' news: how far their last patches have moved their own forecasts. The other is a
second look by the temporal encoder, at the patch that the spatial one has restored.

The rows are whole networks: R = B·N.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from extras.portable.layers import MEDIAN, doubt_of
from extras.portable.peers import REGRESSION, REGRESSION_GAIN
from extras.portable.profile import Profile
from extras.portable.rows import BEFORE, PATCH, Rows, offsets
from extras.portable.spatial import Corrected
from extras.portable.temporal import Encoded

# Each opinion moves the temporal encoder's median. They overlap, so each counts in part.
SPATIAL_SHARE = 0.4
NEWS_SHARE = 0.5
SECOND_LOOK_SHARE = 0.3
LOUDEST = 10  # news, in a peer's own unit: one that never moved before would drown the rest
MOST_STANDING_IN = 2  # the peers that report count up to so many times, for those that do not

Temporal = Callable[[Rows], Encoded]


def mend_silence(
    temporal: Temporal, rows: Rows, encoded: Encoded, corrected: Corrected, profile: Profile
) -> Tensor:
    """The spatial encoder's quantiles, moved for those sensors alone: (R, PATCH, Q)."""
    known_earlier, known_last = encoded.known.split(PATCH, dim=1)
    awake = known_last.any(1)  # (R,)
    freshness = known_earlier.mean(1) * ~awake  # the longer a silence, the less one patch tells
    dark = freshness > 0
    if dark.is_cpu and not dark.any():
        return corrected.quantiles

    median = encoded.quantiles[..., MEDIAN]  # (R, PATCH)
    spatial = corrected.quantiles[..., MEDIAN] - median
    news = peers_news(temporal, rows, encoded, profile, dark, awake)
    second = second_look(temporal, rows, corrected.last_patch, dark) - median
    blend = SPATIAL_SHARE * spatial + NEWS_SHARE * news + SECOND_LOOK_SHARE * second
    shift = freshness[:, None] * (blend - spatial)
    return corrected.quantiles + shift[..., None]


def needed(numbers: Tensor, dark: Tensor) -> Tensor:
    """The rows that the dark sensors name: (R, ...) → (n,). A GPU takes all, so as not to wait."""
    if dark.is_cpu:
        return numbers[dark].unique()
    return torch.arange(len(dark), device=dark.device)


def second_look(temporal: Temporal, rows: Rows, restored: Tensor, dark: Tensor) -> Tensor:
    """The dark sensors' medians, as if the restored patch had been read: (R, PATCH)."""
    chosen = needed(torch.arange(len(dark), device=dark.device), dark)
    mended = rows.pick(chosen)
    mended.readings[:, 0, BEFORE - PATCH : BEFORE] = restored[chosen]
    median = temporal(mended).quantiles[..., MEDIAN]
    return torch.zeros_like(restored).index_copy(0, chosen, median)


def peers_news(
    temporal: Temporal, rows: Rows, encoded: Encoded, profile: Profile, dark: Tensor, awake: Tensor
) -> Tensor:
    """How far a dark sensor's last patch would have moved its median, by its peers: (R, PATCH)."""
    by_moment = torch.arange(len(dark), device=dark.device).view(-1, len(profile.peers))  # (B, N)
    peers = by_moment[:, profile.peers].flatten(0, 1)  # (R, PEERS)
    asked = needed(peers, dark)
    unaware = temporal(without_last_patch(rows.pick(asked), profile.period))
    median = encoded.quantiles[..., MEDIAN]
    moved = (median[asked] - unaware.quantiles[..., MEDIAN]) / unit_of(unaware)
    news = torch.zeros_like(median).index_copy(0, asked, moved)
    news = news.clamp(-LOUDEST, LOUDEST).asinh()

    weights = peer_weights(profile, awake[peers])  # (R, PEERS)
    heard = (weights[..., None] * news[peers]).sum(1)  # (R, PATCH)
    return heard.sinh().clamp(-LOUDEST, LOUDEST) * unit_of(encoded)


def without_last_patch(rows: Rows, period: Tensor) -> Rows:
    last_patch = offsets(period, rows.lead) >= -PATCH
    return rows._replace(readings=rows.readings.masked_fill(last_patch, torch.nan))


def unit_of(encoded: Encoded) -> Tensor:
    """What news is counted in: (R, PATCH). Doubt alone will not do: a sparse count has none."""
    return doubt_of(encoded.quantiles) + encoded.noise / 2


def peer_weights(profile: Profile, awake: Tensor) -> Tensor:
    """The regression on all peers, shared out among those that are awake: (R, PEERS)."""
    weights = profile.kinship[..., REGRESSION] / REGRESSION_GAIN  # (N, PEERS)
    weights = weights.repeat(len(awake) // len(weights), 1)
    present = weights * awake
    standing_in = weights.abs().sum(1) / (present.abs().sum(1) + 1e-6)
    return present * standing_in.clamp(max=MOST_STANDING_IN)[:, None]
