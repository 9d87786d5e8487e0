"""What extras.plots sees inside the released autoencoder."""

from functools import partial

from torch import Generator, Tensor

from extras.compat import released
from extras.plots.views import MASK_SEED, Restoration, View, _attention_during
from extras.trainer.job import Job

ROOM = 2**20  # numbers in a piece of the encoder's work: more than any one row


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


def one_row(model: released.Autoencoder, setup: Job) -> tuple[released.History, list[str], str]:
    row = ReleasedView(model, setup)
    return row.history, row.labels(), row.where()


def attention_weights(model: released.Autoencoder, history: released.History) -> Tensor:
    run = partial(model.represent, history, len(model.offsets), ROOM)
    return _attention_during(run, model).mean(0)
