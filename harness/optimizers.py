"""The optimisers' plumbing: Muon, and a rate of its own for a part of a model."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from harness import Settings


def inner_matrices(model: nn.Module) -> list[Any]:
    """A thin matrix reads or writes data, and is not for Muon."""
    linear = [layer for layer in model.modules() if isinstance(layer, nn.Linear)]
    return [layer.weight for layer in linear if min(layer.weight.shape) > 16]


class MuonWithAdamW(torch.optim.AdamW):
    """Muon (Jordan et al. 2024) for the groups that say "muon", and AdamW for the others."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            if group.get("muon"):
                weights = [weight for weight in group["params"] if weight.grad is not None]
                muon_steps(weights, [self.state[weight] for weight in weights], group)
                for weight in weights:
                    self.state[weight]["step"] = 0  # AdamW asks for it when it loads a state
                    weight.grad = None  # so that AdamW passes it by
        super().step()


def muon_steps(weights: list[Any], states: list[Settings], group: Settings) -> None:
    """Nesterov momentum, made near orthogonal, and scaled to AdamW's size (Liu et al. 2025)."""
    by_shape = defaultdict(list)  # matrices of one shape go through each operation together
    for weight, state in zip(weights, states, strict=True):
        if "momentum" not in state:
            state["momentum"] = torch.zeros_like(weight)
        views = wide(weight), wide(weight.grad), wide(state["momentum"])
        by_shape[views[0].shape].append(views)
    for shape, alike in by_shape.items():
        matrices, gradients, momenta = zip(*alike, strict=True)
        torch._foreach_lerp_(momenta, gradients, 1 - 0.95)
        nesterov = torch.stack(gradients).lerp_(torch.stack(momenta), 0.95)
        updates = newton_schulz(nesterov).unbind()
        torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
        torch._foreach_sub_(matrices, updates, alpha=group["lr"] * 0.2 * max(shape) ** 0.5)


def wide(matrix: Tensor) -> Tensor:
    """A view with no more rows than columns."""
    return matrix.T if len(matrix) > len(matrix.T) else matrix


def newton_schulz(matrices: Tensor) -> Tensor:
    """Five Newton-Schulz steps push every singular value towards 1: (count, rows, columns)."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    # A dead unit's momentum fades into denormal numbers, on which Intel's CPUs are very slow.
    x = x.hardshrink(1e-8)  # so anything smaller becomes 0
    for _ in range(5):
        gram = x @ x.mT
        polynomial = gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315)
        x = x.baddbmm(polynomial, x, beta=3.4445)
    return x


def give_own_rate(optimizer: torch.optim.Optimizer, part: Any, rate: float) -> None:
    """Unless `rate` is 0, split each group: the weights of this `part`, which come last, get it."""
    if not rate:
        return
    theirs = set(part.parameters())
    groups = []
    for group in optimizer.param_groups:
        groups.append(group | {"params": [x for x in group["params"] if x not in theirs]})
        groups.append(group | {"params": [x for x in group["params"] if x in theirs], "lr": rate})
    optimizer.param_groups = groups
