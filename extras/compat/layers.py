"""A transformer layer with either norm order, for STAEformer and the released encoder."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

MOST_ROWS = 2**15  # CUDA's fused kernels take at most 65,535


def attend(q: Tensor, k: Tensor, v: Tensor, dropout: float = 0.0) -> Tensor:
    """Each is (rows, heads, length, D / heads)."""
    if q.is_cpu and q.dtype == torch.bfloat16:  # here plain products beat the fused kernel
        scores = q * q.shape[-1] ** -0.5 @ k.mT
        return F.dropout(scores.softmax(-1), dropout) @ v
    if len(q) > MOST_ROWS:
        pieces = zip(q.split(MOST_ROWS), k.split(MOST_ROWS), v.split(MOST_ROWS), strict=True)
        return torch.cat([attend(*piece, dropout) for piece in pieces])
    return F.scaled_dot_product_attention(q, k, v, dropout_p=dropout)


class Layer(nn.Module):
    """It computes only the last `keep` outputs (0: all). Every token is still attended to."""

    def __init__(
        self, dim: int, heads: int, inner: int, dropout: float, pre_norm: bool = False
    ) -> None:
        super().__init__()
        self.heads = heads
        self.pre_norm = pre_norm
        self.query = nn.Linear(dim, dim)
        self.key_value = nn.Linear(dim, 2 * dim)
        self.project = nn.Linear(dim, dim)
        self.up = nn.Linear(dim, inner)
        self.down = nn.Linear(inner, dim)
        self.norm1 = nn.LayerNorm(dim)
        self.norm2 = nn.LayerNorm(dim)
        self.dropout = nn.Dropout(dropout)

    def attention(self, x: Tensor, keep: int) -> Tensor:
        parts = self.query(x[:, -keep:]), *self.key_value(x).chunk(2, -1)
        q, k, v = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts)
        mixed = attend(q, k, v, self.dropout.p * self.training)  # (rows, heads, keep, ·)
        return self.dropout(self.project(mixed.transpose(1, 2).flatten(2)))

    def feed_forward(self, x: Tensor) -> Tensor:
        inner = self.up(x.flatten(0, 1)).relu_()
        return self.dropout(self.down(self.dropout(inner))).view(x.shape)

    def forward(self, x: Tensor, keep: int = 0) -> Tensor:
        """(rows, length, D) → (rows, keep, D)."""
        if self.pre_norm:
            x = x[:, -keep:] + self.attention(self.norm1(x), keep)
            return x + self.feed_forward(self.norm2(x))
        x = self.norm1(x[:, -keep:] + self.attention(x, keep))
        return self.norm2(x + self.feed_forward(x))
