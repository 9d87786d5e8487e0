"""A look inside a masked autoencoder, on one row of one test window.

The figures ask the same of model.py's autoencoder and of the released one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from extras.compat import released
from extras.encoders.variants import VARIANTS
from extras.plots.drawing import subject, when
from harness.job import Job
from pretrain import PaperEncoder

ROOM = 2**20  # numbers in a piece of the released encoder's work: more than any one row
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


class ReleasedView(View):
    def __init__(self, model: released.Autoencoder, job: Job) -> None:
        super().__init__(model, job)
        self.mask = model.mask
        self.offsets = model.offsets
        self.history = released.gather(model, job.timeline, self.now, self.row)
        self.values = model.rows(self.history.values)[0]

    def restore(self) -> Restoration:
        model = self.model
        visible, hidden = model.hide(1, Generator().manual_seed(MASK_SEED))
        guess, *ahead = model(self.history, visible, hidden)
        drawn = ahead and self.by_day and not model.spatial  # then the last patch has room for it
        return Restoration(hidden.flatten(), guess[0], ahead[0][0, 0] if drawn else None)

    def represent(self) -> Tensor:
        return self.model.represent(self.history, len(self.offsets), ROOM).flatten(0, 2)


def can_be_viewed(model: Any) -> bool:
    return isinstance(model, PaperEncoder | released.Autoencoder)


def view(model: Any, job: Job) -> View:
    return PaperView(model, job) if isinstance(model, PaperEncoder) else ReleasedView(model, job)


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


# ---- For programs that hold a released autoencoder -----------------------------------------------


def one_row(model: released.Autoencoder, setup: Job) -> tuple[released.History, list[str], str]:
    row = ReleasedView(model, setup)
    return row.history, row.labels(), row.where()


def attention_weights(model: released.Autoencoder, history: released.History) -> Tensor:
    run = partial(model.represent, history, len(model.offsets), ROOM)
    return _attention_during(run, model).mean(0)
