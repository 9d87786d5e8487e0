"""The released pieces of a stage 1 loop, for programs that build their own from them."""

import math
import sys

import torch
from torch import Tensor

from extras.compat.released import Autoencoder, History, puzzle
from extras.compat.training import Setup, Training
from harness.console import progress, say
from harness.flags import Settings
from harness.ranks import RANK, WORLD
from model import masked_mae
from pretrain import Pretraining


def validate(model: Autoencoder, setup: Setup) -> Settings:
    """MAE on hidden patches, beside that of guessing the row's visible mean; with --next-patch, on the future too."""

    def errors(now: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(int(now[0]))  # the same puzzles in every epoch
        rows = torch.randint(model.breadth, now.shape, generator=generator)
        history, visible, hidden, answers = puzzle(model, setup.timeline, now, rows, generator)
        guess = (
            model.rows(history.values)
            .take_along_dim(visible, 1)
            .nanmean((1, 2), True)
            .nan_to_num(model.task.mean)
        )
        pairs = zip([guess, *model(history, visible, hidden)], [answers[0], *answers], strict=True)
        return torch.stack(
            [torch.stack([(x - y).abs().nansum(), (~y.isnan()).sum()]) for x, y in pairs]
        )

    model.eval()
    count = min(
        2**17 // model.length, len(setup.val) * model.breadth
    )  # rows, spread evenly over the windows
    now = setup.val[torch.arange(count) * len(setup.val) // count]
    total, known = (
        torch.stack([*setup.machine.share(errors, now, max(4096 // model.length, 1), "validating")])
        .sum(0)
        .T
    )
    trivial, restored, *ahead = (total / known.clamp(1)).tolist()
    future = "".join(f"; on the next {model.task.horizon} steps {mae:.2f}" for mae in ahead)
    say(
        f"  validation MAE on hidden patches {restored:.2f} (guessing the visible mean: {trivial:.2f}){future}"
    )
    return {"val_mae": [restored, *ahead][-1], "val_restored": restored, "val_trivial": trivial}


def train(model: Autoencoder, stage: Pretraining, setup: Setup, training: Training) -> None:
    task, schedule, net = model.task, training.schedule, setup.machine.wrap(model)
    windows = torch.arange(
        task.input_len, task.train_steps - task.horizon + 1
    )  # each ends before validation begins
    size = max(
        stage.tokens // model.length if stage.tokens else schedule.batch * model.breadth, WORLD
    )  # rows a step
    steps = min(math.ceil(len(windows) * model.breadth / size), schedule.steps or sys.maxsize)
    pieces = WORLD * min(
        math.ceil(size * model.footprint / setup.machine.room / WORLD), size // WORLD
    )
    for epoch, generator in training.epochs(steps):
        for _ in progress(range(steps), f"{model.mask} epoch {epoch}/{schedule.epochs}"):
            # Rows never mix, so rows drawn at random give the whole windows' gradient in expectation, for far less.
            drawn, rows = (
                torch.randint(n, (size,), generator=generator)
                for n in (len(windows), model.breadth)
            )
            if not stage.tokens:  # as published: every row of a few windows
                drawn, rows = (
                    drawn[torch.arange(size) // model.breadth],
                    torch.arange(size) % model.breadth,
                )
            history, visible, hidden, answers = puzzle(
                model, setup.timeline, windows[drawn], rows, generator
            )
            for piece in range(
                RANK, pieces, WORLD
            ):  # gradients add up over pieces that fit in memory
                mine = slice(piece, None, pieces)
                with setup.machine.autocast():
                    outputs = net(History(*(t[mine] for t in history)), visible[mine], hidden[mine])
                losses = [
                    masked_mae(x, y[mine], (~y.isnan()).sum())
                    for x, y in zip(outputs, answers, strict=True)
                ]
                training.backward(
                    (losses[0] + model.cfg.next_patch * losses[-1]) / (1 + model.cfg.next_patch)
                )
            training.step()
        training.end_epoch(validate(model, setup))
