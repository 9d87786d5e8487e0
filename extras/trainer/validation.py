"""Validation on a fixed sample of rows, for a model whose whole windows would cost too much."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from data import released
from extras.trainer.job import Job
from harness.arguments import Settings

TOKENS = 2**17  # in the sample
PIECE_TOKENS = 2**12  # on any device: a piece is a puzzle, and the score depends on which they are


def mean_errors(errors: Callable, model: Any, job: Job) -> Settings:
    """`errors` is given a window for each row, spread evenly over the validation split.

    It returns a sum and a count for each of the model's `scores`.
    """
    count = min(TOKENS // model.length, len(job.val) * model.breadth)
    count = max(count, 1)
    now = job.val[torch.arange(count) * len(job.val) // count]
    size = max(PIECE_TOKENS // model.length, 1)
    pieces = job.machine.share(errors, now, size, "validating")
    sums, counts = torch.stack(list(pieces)).sum(0).T
    means = (sums / counts.clamp(min=1)).tolist()
    return {f"val_{name}": mean for name, mean in zip(model.scores, means, strict=True)}


__getattr__ = partial(released, __name__)
