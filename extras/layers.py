"""A transformer layer with either norm order, for STAEformer and the released encoder."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def attend(q: Tensor, k: Tensor, v: Tensor, dropout: float = 0.0) -> Tensor:  # each (rows, heads, length, D / heads)
    if q.is_cpu and q.dtype == torch.bfloat16:  # here plain products beat the fused kernel
        return F.dropout((q * q.shape[-1] ** -0.5 @ k.mT).softmax(-1), dropout) @ v
    if len(q) > (n := 2**15):  # CUDA's fused kernels take at most 65,535 rows
        return torch.cat([attend(q[i : i + n], k[i : i + n], v[i : i + n], dropout) for i in range(0, len(q), n)])
    return F.scaled_dot_product_attention(q, k, v, dropout_p=dropout)


class Layer(nn.Module):
    """A transformer layer that computes only the last `keep` outputs (0: all). Every token is still attended to."""

    def __init__(self, dim: int, heads: int, inner: int, dropout: float, pre_norm: bool = False) -> None:
        super().__init__()
        self.heads, self.pre_norm = heads, pre_norm
        self.query, self.key_value, self.project = nn.Linear(dim, dim), nn.Linear(dim, 2 * dim), nn.Linear(dim, dim)
        self.up, self.down = nn.Linear(dim, inner), nn.Linear(inner, dim)
        self.norm1, self.norm2, self.dropout = nn.LayerNorm(dim), nn.LayerNorm(dim), nn.Dropout(dropout)

    def attention(self, x: Tensor, keep: int) -> Tensor:
        parts = self.query(x[:, -keep:]), *self.key_value(x).chunk(2, -1)
        q, k, v = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts)  # (rows, heads, length, ·)
        return self.dropout(self.project(attend(q, k, v, self.dropout.p * self.training).transpose(1, 2).flatten(2)))

    def feed_forward(self, x: Tensor) -> Tensor:
        return self.dropout(self.down(self.dropout(self.up(x.flatten(0, 1)).relu_()))).view(x.shape)

    def forward(self, x: Tensor, keep: int = 0) -> Tensor:  # (rows, length, D) → (rows, keep, D)
        if self.pre_norm:
            x = x[:, -keep:] + self.attention(self.norm1(x), keep)
            return x + self.feed_forward(self.norm2(x))
        x = self.norm1(x[:, -keep:] + self.attention(x, keep))
        return self.norm2(x + self.feed_forward(x))
