"""A look inside a masked autoencoder, on one row of one test window.

An encoder that is not model.py's brings its own View, from a method `_view(job)`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from extras.encoders.variants import VARIANTS
from extras.plots.drawing import subject, when
from extras.trainer.job import Job
from extras.trainer.stage1 import PaperEncoder

MASK_SEED = 1


class Restoration(NamedTuple):  # in original units
    hidden: Tensor  # (hidden,) places in the row
    guess: Tensor  # (hidden, L)
    ahead: Tensor | None = None  # (H,) where the encoder forecasts too


class View:
    """The row is the subject's patches or, if the encoder is spatial, the latest patch's sensors."""

    mask: str
    offsets: Tensor  # (P, L): each patch's steps, counted from the first step of the future
    values: Tensor  # (length, L): the row, in original units

    def __init__(self, model: Any, job: Job) -> None:
        self.model = model
        self.job = job
        self.sensor, self.now = subject(job)
        self.row = torch.tensor([model.breadth - 1 if model.spatial else self.sensor])
        self.learned_positions: Tensor | None = getattr(model, "positions", None)
        self.by_day: bool = getattr(model.cfg, "by_day", False)

    def first_offsets(self) -> Tensor:
        """Counted back from each patch's end: steps before the history have no offset."""
        return self.offsets[:, -1] - (self.offsets.shape[1] - 1)

    def starts(self) -> list[str]:
        return when(self.job, self.now + self.first_offsets())

    def labels(self) -> list[str]:
        """One for each token of the row."""
        return self.job.series.ids if self.model.spatial else self.starts()

    def where(self) -> str:
        if self.model.spatial:
            return f"at {when(self.job, self.now)[0]}"
        return f"sensor {self.job.series.ids[self.sensor]}"

    def restore(self) -> Restoration:
        raise NotImplementedError

    def represent(self) -> Tensor:
        """Every token of the row, with nothing hidden: (length, D)."""
        raise NotImplementedError

    def attention(self) -> Tensor:
        return _attention_during(self.represent, self.model)


class PaperView(View):
    def __init__(self, model: PaperEncoder, job: Job) -> None:
        super().__init__(model, job)
        variants = {kind: name for name, kind in VARIANTS.items()}
        self.mask = variants.get(type(model), "spatial" if model.spatial else "temporal")
        self.offsets = torch.arange(-model.reach, 0).view(-1, model.cfg.patch_len)
        history, corner = model.cut_out(job.timeline, self.now, self.row)
        patches = model.patchify(history)
        self.tokens, self.position = model.embed(patches, corner)
        self.values = self.unscaled(model.to_sequences(patches)[0])

    def unscaled(self, x: Tensor) -> Tensor:
        return x * self.model.task.std + self.model.task.mean

    def restore(self) -> Restoration:
        model = self.model
        visible, hidden = model.random_mask(model.length, Generator().manual_seed(MASK_SEED))
        encoded = model.encoder((self.tokens + self.position)[:, visible])
        restored = model.decode(encoded, self.position, visible, hidden)
        return Restoration(hidden, self.unscaled(restored[0]))

    def represent(self) -> Tensor:
        return self.model.encoder(self.tokens + self.position)[0]


def can_be_viewed(model: Any) -> bool:
    return isinstance(model, PaperEncoder) or hasattr(model, "_view")


def view(model: Any, job: Job) -> View:
    return PaperView(model, job) if isinstance(model, PaperEncoder) else model._view(job)


def _attention_during(run: Callable[[], Any], model: Any) -> Tensor:
    """The mean over heads: (layers, length, length). The fused kernel never forms it."""
    maps = []

    def record(layer: Any, _: object, inputs: tuple[Tensor], keys_and_values: Tensor) -> None:
        parts = layer.query(inputs[0]), keys_and_values.chunk(2, -1)[0]
        q, k = (part.unflatten(-1, (model.cfg.heads, -1)).transpose(1, 2) for part in parts)
        maps.append((q @ k.mT / q.shape[-1] ** 0.5).softmax(-1))

    layers = model.encoder.layers
    hooks = [layer.key_value.register_forward_hook(partial(record, layer)) for layer in layers]
    run()
    for hook in hooks:
        hook.remove()
    return torch.cat(maps).mean(1)


def __getattr__(name: str) -> Any:
    """Serve the names that earlier releases had here."""
    from extras.compat import find

    return find(__name__, name)
