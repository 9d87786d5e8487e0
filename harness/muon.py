"""Muon (Jordan et al. 2024): momentum, with each matrix's update made near orthogonal."""

from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
ADAM_SIZE = 0.2  # the root mean square of a typical AdamW update, which ours is scaled to


class Muon(torch.optim.Optimizer):
    """Unlike torch's, in float32: most CPUs are slow in bfloat16."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weight in group["params"]:
            if weight.grad is None:
                continue
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 1 - MOMENTUM)
            update = orthogonalise(weight.grad.lerp(momentum, MOMENTUM))
            weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(update, alpha=group["lr"] * ADAM_SIZE * max(weight.shape) ** 0.5)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which push every singular value towards 1."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = x @ x.T
        polynomial = gram.addmm(gram, gram, beta=-4.775, alpha=2.0315)
        x = x.addmm(polynomial, x, beta=3.4445)
    return x.T if tall else x
