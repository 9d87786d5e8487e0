"""A look inside a masked autoencoder, on one row of one test window."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from extras.encoders.variants import VARIANTS
from extras.plots.drawing import subject, when
from harness.run import Run
from pretrain import Encoder

MASK_SEED = 1


class Restoration(NamedTuple):  # in original units
    hidden: Tensor  # (hidden,) places in the row
    guess: Tensor  # (hidden, L)


class View:
    """The row is the subject's patches or, if the encoder is spatial, the latest patch's sensors."""

    def __init__(self, model: Encoder, run: Run) -> None:
        self.model = model
        self.run = run
        self.sensor, self.now = subject(run)
        variants: dict[type, str] = {kind: name for name, kind in VARIANTS.items()}
        self.mask = variants.get(type(model), "spatial" if model.spatial else "temporal")
        self.learned_positions: Tensor | None = getattr(model, "positions", None)
        self.offsets = torch.arange(-model.reach, 0, model.cfg.patch_len)  # where each patch begins

        row = torch.tensor([model.sequences - 1 if model.spatial else self.sensor])
        history, origin = model.cut_out(run.timeline, self.now, row)
        patches = model.patchify(history)
        self.tokens, self.position = model.embed(patches, origin)
        self.values = self.unscaled(model.to_sequences(patches)[0])  # (length, L)

    def unscaled(self, x: Tensor) -> Tensor:
        return x * self.model.task.std + self.model.task.mean

    def starts(self) -> list[str]:
        return when(self.run, self.now + self.offsets)

    def labels(self) -> list[str]:
        """One for each token of the row."""
        return self.run.series.ids if self.model.spatial else self.starts()

    def where(self) -> str:
        if self.model.spatial:
            return f"at {when(self.run, self.now)[0]}"
        return f"sensor {self.run.series.ids[self.sensor]}"

    def restore(self) -> Restoration:
        model = self.model
        visible, hidden = model.random_mask(model.length, Generator().manual_seed(MASK_SEED))
        encoded = model.encoder((self.tokens + self.position)[:, visible])
        restored = model.decode(encoded, self.position, visible, hidden)
        return Restoration(hidden, self.unscaled(restored[0]))

    def represent(self) -> Tensor:
        """Every token of the row, with nothing hidden: (length, D)."""
        return self.model.encoder(self.tokens + self.position)[0]

    def attention(self) -> Tensor:
        return _attention_during(self.represent, self.model)


def _attention_during(encode: Callable[[], Any], model: Any) -> Tensor:
    """The mean over heads: (layers, length, length). The fused kernel never forms it."""
    maps = []

    def record(layer: Any, _: object, inputs: tuple[Tensor], keys_and_values: Tensor) -> None:
        parts = layer.query(inputs[0]), keys_and_values.chunk(2, -1)[0]
        q, k = (part.unflatten(-1, (model.cfg.heads, -1)).transpose(1, 2) for part in parts)
        maps.append((q @ k.mT / q.shape[-1] ** 0.5).softmax(-1))

    layers = model.encoder.layers
    hooks = [layer.key_value.register_forward_hook(partial(record, layer)) for layer in layers]
    encode()
    for hook in hooks:
        hook.remove()
    return torch.cat(maps).mean(1)
