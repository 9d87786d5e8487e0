"""The released signatures of stage 1's loop and validation, over the trainer's own."""

from typing import Any

from torch import Tensor, nn

from data import say
from extras.compat.released import Autoencoder, ReleasedEncoder
from extras.compat.training import Setup, Training, _AsRecord
from extras.trainer.stage1 import Pretraining, Rows, train_encoder, validate_encoder
from harness.arguments import Settings

_SHARED = "cfg task spatial stacked offsets breadth length footprint hide rows"


class _AsEncoder(ReleasedEncoder):
    """A program's own Autoencoder, or subclass of it, behind the interface of the trainer."""

    def __init__(self, model: Autoencoder) -> None:
        nn.Module.__init__(self)
        self.model = model
        self.reach = model.cfg.history
        for name in _SHARED.split():
            setattr(self, name, getattr(model, name))

    def _restore(self, *inputs: Any) -> list[Tensor]:
        return self.model(*inputs)


def validate(model: Autoencoder, setup: Setup) -> Settings:
    scores = validate_encoder(_AsEncoder(model), setup)
    line = "  validation MAE on hidden patches {val_restored:.2f} (trivial: {val_trivial:.2f})"
    say(line.format(**scores))
    return scores


def train(model: Autoencoder, stage: Pretraining, setup: Setup, training: Training) -> None:
    encoder = _AsEncoder(model)
    record: Any = _AsRecord(training)
    train_encoder(encoder, Rows(encoder, stage, training.schedule), setup, record)
