"""The parts that both portable encoders are built from."""

from contextlib import AbstractContextManager, nullcontext

import torch
import torch.nn.functional as F
from torch import Tensor, nn

PROBABILITIES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)  # the quantiles that an encoder forecasts
MEDIAN = PROBABILITIES.index(0.5)
NEVER = -30  # a score that loses every vote
INTERVAL_WEIGHT = 0.1  # of each other quantile in the loss, beside the median's 1


class FeedForward(nn.Module):
    """A pre-norm residual MLP."""

    def __init__(self, dim: int, hidden: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(dim)
        self.expand = nn.Linear(dim, hidden)
        self.project = nn.Linear(hidden, dim)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.project(F.relu(self.expand(self.norm(x))))


class SelfAttention(nn.Module):
    """Pre-norm residual attention, with one head."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(dim)
        self.query = nn.Linear(dim, dim)
        self.value = nn.Linear(dim, dim)

    def forward(self, x: Tensor) -> Tensor:
        keys = self.norm(x)  # with one head, the query's matrix can stand for the key's too
        scores = self.query(keys) @ keys.mT / x.shape[-1] ** 0.5
        return x + scores.softmax(-1) @ self.value(keys)


def mlp_stack(inputs: int, width: int, depth: int) -> nn.Sequential:
    blocks = [FeedForward(width, width) for _ in range(depth)]
    return nn.Sequential(nn.Linear(inputs, width), *blocks, nn.LayerNorm(width))


def float32(device: torch.device) -> AbstractContextManager:
    """Suspend autocast: the encoders compute in original units, which may be in the millions."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """From the CPU to the device, without waiting for the work that a GPU has queued."""
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    """A layer that starts by changing nothing."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def squash(x: Tensor) -> Tensor:
    """Itself near 0, and a square root far away, so that an outlier does not drown the rest."""
    return x * (1 + x.abs()).rsqrt()


def average(weights: Tensor, values: Tensor, known: Tensor) -> Tensor:
    """Means of the known values, or 0: weights (R, K, P) and values (R, P, W) → (R, K, W)."""
    return (weights @ values) / (weights @ known + 1e-5)


def spread_out(median: Tensor, gaps: Tensor) -> Tensor:
    """Quantiles that cannot cross, from the gaps between them: (...), (..., Q - 1) → (..., Q)."""
    median = median[..., None]
    below = gaps[..., :MEDIAN].flip(-1).cumsum(-1).flip(-1)
    above = gaps[..., MEDIAN:].cumsum(-1)
    return torch.cat([median.detach() - below, median, median.detach() + above], dim=-1)


def doubt_of(quantiles: Tensor) -> Tensor:
    """The distance between the quartiles: (..., Q) → (...)."""
    return quantiles[..., MEDIAN + 1] - quantiles[..., MEDIAN - 1]


def pinball(quantiles: Tensor, target: Tensor, unit: Tensor) -> Tensor:
    """The median's absolute error, plus a little of the other quantiles' loss.

    The quantiles are (R, H, Q), the targets (R, H), and each row's errors count in its `unit`.
    """
    probability = send(torch.tensor(PROBABILITIES, dtype=quantiles.dtype), quantiles.device)
    weight = torch.where(probability == 0.5, 1.0, INTERVAL_WEIGHT)
    target = target[..., None]
    error = (target.nan_to_num() - quantiles) / unit[:, None, None]
    forgiven = (target == 0) & (quantiles < 0)  # it is raised to 0 before anyone sees it
    error = error.masked_fill(target.isnan() | forgiven, 0)
    loss = 2 * weight * torch.maximum(probability * error, (probability - 1) * error)
    return loss.sum() / (~target.isnan()).sum().clamp(min=1)
