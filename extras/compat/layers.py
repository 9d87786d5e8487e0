"""The released encoder's layer, which may normalise first."""

import torch
import torch.nn.functional as F
from torch import Tensor

from extras.predictors.layer import MOST_ROWS, SelfAttentionLayer


def attend(q: Tensor, k: Tensor, v: Tensor, dropout: float = 0.0) -> Tensor:
    """Each is (rows, heads, length, D / heads)."""
    pieces = zip(q.split(MOST_ROWS), k.split(MOST_ROWS), v.split(MOST_ROWS), strict=True)
    return torch.cat([F.scaled_dot_product_attention(*qkv, dropout_p=dropout) for qkv in pieces])


class Layer(SelfAttentionLayer):
    def __init__(
        self, dim: int, heads: int, inner: int, dropout: float, pre_norm: bool = False
    ) -> None:
        super().__init__(dim, heads, inner, dropout)
        self.heads = heads
        self.pre_norm = pre_norm

    def forward(self, x: Tensor, keep: int = 0) -> Tensor:  # type: ignore[override]
        if not self.pre_norm:
            return super().forward(x, keep)
        x = x[:, -keep:] + self.attention(self.norm1(x), keep)
        return x + self.feed_forward(self.norm2(x))
