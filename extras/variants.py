"""Two relatives of the temporal autoencoder: the paper's mixed masking, and STEP's TSFormer."""

from typing import Any

import torch
from torch import Generator, Tensor, nn

from data import Timeline
from model import Task, position_encoding
from pretrain import PaperEncoder


class Mixed(PaperEncoder):
    """Hides other patches of each sensor, and attends along time.

    Attention knows no order. So each row's patches are shuffled, with their positions, and then
    one mask for all rows hides different patches in each.
    """

    def __init__(self, mask: str, cfg: PaperEncoder.Config, task: Task) -> None:
        super().__init__("temporal", cfg, task)
        self.written_as = Mixed

    def draw(self, timeline: Timeline, now: Tensor, rows: Tensor, generator: Generator) -> Any:
        history, _ = self.cut_out(timeline, now, rows)
        order = timeline.send(torch.rand(len(now), self.length, generator=generator).argsort())
        patches = self.patchify(history)[:, 0].take_along_dim(order[..., None], 1)  # (B, P, L)
        visible, hidden = self.random_mask(self.length, generator)
        known = (~patches[:, hidden].isnan()).sum((1, 2))
        places = torch.cat([rows[:, None], order], 1)  # the sensor, then each patch's number
        return (patches.flatten(1)[..., None], places, (visible, hidden)), known

    def embed(self, patches: Tensor, corner: Tensor | None = None) -> tuple[Tensor, Tensor]:
        tokens, position = super().embed(patches, None if corner is None else corner[:, :2])
        if corner is not None and corner.shape[1] > 2:  # the places that `draw` gave
            position = position_encoding(corner[:, 1:], corner[:, :1], self.cfg.dim)[:, 0]
        return tokens, position.to(tokens.dtype)


class TSFormer(PaperEncoder):
    """Learned positions, which the decoder does not add again to the visible tokens."""

    presets = PaperEncoder.presets | {
        "tsformer": dict(mask_ratio=0.75),
        "paper tsformer": dict(epochs=100, batch=8, optimizer="adamw", lr=5e-4),
    }

    def __init__(self, mask: str, cfg: PaperEncoder.Config, task: Task) -> None:
        super().__init__("temporal", cfg, task)
        self.written_as = TSFormer
        self.positions = nn.Parameter(torch.empty(self.shape).uniform_(-0.02, 0.02))

    def embed(self, patches: Tensor, corner: Tensor | None = None) -> tuple[Tensor, Tensor]:
        tokens = self.to_sequences(self.patch_embedding(patches.nan_to_num()))
        return tokens, self.positions.to(tokens.dtype).expand_as(tokens)

    def decode(self, encoded: Tensor, position: Tensor, visible: Tensor, hidden: Tensor) -> Tensor:
        return super().decode(encoded, position.index_fill(1, visible, 0), visible, hidden)


VARIANTS = {"mixed": Mixed, "tsformer": TSFormer}
