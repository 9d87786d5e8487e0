"""What is hidden from each encoder, and the loss on restoring it: alike for simulated and for real networks."""

from typing import NamedTuple

import torch
from torch import Tensor

from data import Timeline
from extras.portable.forecaster import encode
from extras.portable.layers import pinball
from extras.portable.profile import Profile
from extras.portable.rows import PATCH, Rows, read_rows
from extras.portable.spatial import Neighbourhoods, SpatialEncoder, neighbourhoods
from extras.portable.temporal import TemporalEncoder

FAR_SHARE = 0.14  # of the rows, whose hidden patch lies further ahead than the next
FARTHEST = 32  # patches
PAST_SHARE = 0.03  # of the rows, whose hidden patch is the last one before `now`
TEMPORAL_DARK = 0.06  # the share of rows that forecast without their last patch
SPATIAL_DARK = 0.3  # at most, of a moment's sensors
LAST_PATCH_WEIGHT = 0.3  # of a dark sensor's last patch in the spatial loss, beside its future's 1


class Answers(NamedTuple):
    patch: Tensor  # (R, PATCH): the hidden readings
    last_patch: Tensor  # (R, PATCH): the last readings where they are hidden too, else NaN
    unit: Tensor  # (R,): errors are counted in this


def draw_leads(now: Tensor, steps: int, far: float, past: float) -> Tensor:
    """Where each moment's hidden patch starts. It always ends within the first `steps` steps."""
    chance = torch.rand(now.shape, device=now.device)
    patches = (FARTHEST ** torch.rand_like(chance).square()).round().long()  # mostly near
    lead = torch.where(chance < far, PATCH * patches, 0)
    lead = torch.where(chance > 1 - past, -PATCH, lead)
    return lead.where(now + lead + PATCH <= steps, 0)


def temporal_lesson(
    timeline: Timeline, now: Tensor, sensors: Tensor, period: Tensor, unit: Tensor, steps: int
) -> tuple[Rows, Answers]:
    """A row for each moment, (B,), and each of its sensors, (B, n), with a patch hidden."""
    lead = draw_leads(now, steps, FAR_SHARE, PAST_SHARE)
    dark = (torch.rand(sensors.shape, device=now.device) < TEMPORAL_DARK) | (lead[:, None] < 0)
    rows = read_rows(timeline, now, period, lead, sensors, dark)
    patch = timeline.future(now + lead, PATCH, sensors).flatten(0, 1)
    return rows, Answers(patch, torch.full_like(patch, torch.nan), unit[sensors].flatten())


def temporal_loss(encoder: TemporalEncoder, rows: Rows, answers: Answers) -> Tensor:
    encoded = encoder(rows)
    return pinball(
        encoded.quantiles, answers.patch.masked_fill(encoded.blank, torch.nan), answers.unit
    )


@torch.no_grad()
def spatial_lesson(
    temporal: TemporalEncoder,
    timeline: Timeline,
    now: Tensor,
    profile: Profile,
    unit: Tensor,
    steps: int,
) -> tuple[Neighbourhoods, Answers]:
    """The whole network at each moment, with the future hidden, and the last patch of some sensors too."""
    lead = draw_leads(now, steps, FAR_SHARE / 2, past=0)
    share = SPATIAL_DARK * torch.rand(len(now), 1, device=now.device)
    dark = torch.rand(len(now), len(unit), device=now.device) < share
    encoded = encode(temporal, read_rows(timeline, now, profile.period, lead, dark=dark))
    patch = timeline.future(now + lead, PATCH).flatten(0, 1).masked_fill(encoded.blank, torch.nan)
    last_patch = (
        timeline.future(now - PATCH, PATCH).masked_fill(~dark[..., None], torch.nan).flatten(0, 1)
    )
    last_patch = last_patch.masked_fill(encoded.blank, torch.nan)
    return neighbourhoods(encoded, profile.peers, profile.kinship), Answers(
        patch, last_patch, unit.repeat(len(now))
    )


def spatial_loss(encoder: SpatialEncoder, rows: Neighbourhoods, answers: Answers) -> Tensor:
    corrected = encoder(rows)
    error = (corrected.last_patch - answers.last_patch.nan_to_num()).abs() / answers.unit[:, None]
    restoring = error.masked_fill(answers.last_patch.isnan(), 0).mean()
    return pinball(corrected.quantiles, answers.patch, answers.unit) + LAST_PATCH_WEIGHT * restoring
