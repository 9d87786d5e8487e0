"""For an encoder whose batches are always single sequences: drawing them, and validating on them."""

from typing import Any

import torch
from torch import Generator, Tensor

from data import Timeline
from harness import Settings

TOKENS = 2**17  # in validation
BATCH_TOKENS = 2**12  # on any device: each batch has its own masks, so the score depends on this


def sequences_of(
    encoder: Any, timeline: Timeline, now: Tensor, whole: bool, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Every sequence of these windows, or one of each: its window, and its number in that."""
    if whole:
        now, rows = torch.cartesian_prod(now, torch.arange(encoder.sequences)).unbind(1)
    else:
        rows = torch.randint(encoder.sequences, now.shape, generator=generator)
    return timeline.send(now), timeline.send(rows)


def validate_on_draws(encoder: Any, timeline: Timeline, windows: Tensor) -> Settings:
    """The encoder's `errors` gives a sum and a count for each of its `scores`."""
    count = max(min(TOKENS // encoder.length, len(windows) * encoder.sequences), 1)
    spread = windows[torch.arange(count) * len(windows) // count]
    batches = []
    for now in spread.split(max(BATCH_TOKENS // encoder.length, 1)):
        generator = Generator().manual_seed(int(now[0]))  # the same masks in every epoch
        batches.append(encoder.errors(*encoder.draw(timeline, now, False, generator)))
    sums, counts = torch.stack(batches).sum(0).T
    means = (sums / counts.clamp(min=1)).tolist()
    return {f"val_{name}": mean for name, mean in zip(encoder.scores, means, strict=True)}
