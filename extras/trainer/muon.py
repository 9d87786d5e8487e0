"""Muon alone, as the second of two optimisers. pretrain.py has its step."""

from functools import partial
from typing import Any

import torch

from data import released
from pretrain import muon_steps


class Muon(torch.optim.Optimizer):
    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            muon_steps(weights, [self.state[weight] for weight in weights], group)


__getattr__ = partial(released, __name__)
