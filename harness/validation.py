"""Validation on a fixed sample of rows, for a model whose whole windows would cost too much."""

from collections.abc import Callable
from typing import Any

import torch

from harness.flags import Settings
from harness.job import Job

TOKENS = 2**17  # in the sample
PIECE_TOKENS = 2**12  # on a CPU
FEWEST_PIECES = 8  # on a GPU: a piece's rows may all be set the same puzzle


def mean_errors(errors: Callable, model: Any, job: Job) -> Settings:
    """`errors` is given a window for each row, spread evenly over the validation split.

    It returns a sum and a count for each of the model's `scores`.
    """
    count = min(TOKENS // model.length, len(job.val) * model.breadth)
    count = max(count, 1)
    now = job.val[torch.arange(count) * len(job.val) // count]
    usual = max(PIECE_TOKENS // model.length, 1)
    size = min(job.machine.scaled(usual), max(count // FEWEST_PIECES, usual))
    pieces = job.machine.share(errors, now, size, "validating")
    sums, counts = torch.stack(list(pieces)).sum(0).T
    means = (sums / counts.clamp(min=1)).tolist()
    return {f"val_{name}": mean for name, mean in zip(model.scores, means, strict=True)}
