"""model.py's transformer layer at any width, as STAEformer has it."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from model import TransformerLayer

MOST_ROWS = 2**15  # CUDA's fused kernels take at most 65,535


class SelfAttentionLayer(TransformerLayer):
    """Its `inner` width need be no multiple of `dim`, and each sublayer can be replaced."""

    def __init__(self, dim: int, heads: int, inner: int, dropout: float) -> None:
        sizes: Any = SimpleNamespace(dim=dim, heads=heads, expand=1, dropout=dropout)
        with torch.random.fork_rng(devices=[]):  # these starting weights are not kept
            super().__init__(sizes)
            self.up = nn.Linear(dim, inner)
            self.down = nn.Linear(inner, dim)
        for linear in (self.query, self.key_value, self.project, self.up, self.down):
            linear.reset_parameters()  # torch's own, not Xavier's

    def attention(self, x: Tensor, keep: int) -> Tensor:  # type: ignore[override]
        attend = super().attention
        mixed = [attend(rows[:, -keep:], rows) for rows in x.split(MOST_ROWS)]
        return self.dropout(self.project(torch.cat(mixed)))

    def feed_forward(self, x: Tensor) -> Tensor:
        inner = self.up(x.flatten(0, 1)).relu_()
        return self.dropout(self.down(self.dropout(inner))).view(x.shape)

    def forward(self, x: Tensor, keep: int = 0) -> Tensor:  # type: ignore[override]
        """(rows, length, D) → the outputs of the last `keep` tokens, or of all."""
        x = self.norm1(x[:, -keep:] + self.attention(x, keep))
        return self.norm2(x + self.feed_forward(x))
