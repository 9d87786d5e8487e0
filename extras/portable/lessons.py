"""What is hidden from each encoder, and the loss on restoring it."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from data import Timeline
from extras.portable.forecaster import LONGEST_HORIZON
from extras.portable.layers import pinball
from extras.portable.rows import PATCH, Rows, read_rows
from extras.portable.spatial import Corrected
from extras.portable.temporal import Encoded

LAST_PATCH_WEIGHT = 0.3  # of a dark sensor's last patch in the spatial loss, beside its future's 1


class Masking(NamedTuple):
    """A row hides one patch, which is the next one unless it falls under `far` or `past`."""

    far: float = 0.0  # the share of moments whose hidden patch lies further ahead
    past: float = 0.0  # the share whose hidden patch is the last one before `now`
    dark: float = 0.0  # the share of sensors that must forecast without their last patch


MASKINGS = {
    "temporal": Masking(far=0.14, past=0.02, dark=0.06),
    "spatial": Masking(far=0.07, dark=0.25),
}


class Answers(NamedTuple):
    patch: Tensor  # (R, PATCH): the hidden readings
    last_patch: Tensor  # (R, PATCH): the last readings where they are hidden too, else NaN
    unit: Tensor  # (R,): errors are counted in this


def hide(
    timeline: Timeline,
    now: Tensor,
    sensors: Tensor,
    period: Tensor,
    unit: Tensor,
    masking: Masking,
    steps: int,
    horizon: int = PATCH,
    generator: Generator | None = None,
) -> tuple[Rows, Answers]:
    """A row for each moment, (B,), and each of its sensors, (B, n), and what is hidden from it.

    The patch to restore is one of the horizon's, or as `masking` says. It ends within `steps`.
    """
    kind, place, darkness = timeline.send(torch.rand(3, len(now), generator=generator))
    near = (place * horizon).long() // PATCH
    far = ((LONGEST_HORIZON / PATCH) ** place.square()).round().long()  # mostly a few patches
    lead = PATCH * torch.where(kind < masking.far, far, near)
    lead = lead.where(now + lead + PATCH <= steps, 0)
    lead = lead.where(kind <= 1 - masking.past, -PATCH)
    chance = timeline.send(torch.rand(sensors.shape, generator=generator))
    dark = chance < 2 * masking.dark * darkness[:, None]  # few at one moment, many at another
    dark |= lead[:, None] < 0

    ahead = lead[:, None] + torch.arange(PATCH, device=now.device)
    patch = timeline.future(now + lead, PATCH, sensors)  # (B, n, PATCH)
    patch = patch.masked_fill((now[:, None] + ahead >= steps)[:, None], torch.nan)
    last_patch = timeline.future(now - PATCH, PATCH, sensors)
    last_patch = last_patch.masked_fill(~dark[..., None], torch.nan)
    answers = Answers(patch.flatten(0, 1), last_patch.flatten(0, 1), unit[sensors].flatten())
    return read_rows(timeline, now, period, lead, sensors, dark), answers


def temporal_loss(encoded: Encoded, answers: Answers) -> Tensor:
    patch = answers.patch.masked_fill(encoded.blank, torch.nan)
    return pinball(encoded.quantiles, patch, answers.unit)


def spatial_loss(corrected: Corrected, answers: Answers) -> Tensor:
    patch = answers.patch.masked_fill(corrected.blank, torch.nan)
    error = (corrected.last_patch - answers.last_patch.nan_to_num()).abs() / answers.unit[:, None]
    error = error.masked_fill(answers.last_patch.isnan() | corrected.blank, 0)
    return pinball(corrected.quantiles, patch, answers.unit) + LAST_PATCH_WEIGHT * error.mean()
