"""The record of a training: its epochs and steps, its logs, its best epoch, and what --resume needs."""

import csv
import io
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data import UserError
from harness import Settings
from harness.disk import write, write_text
from harness.messages import clock, figure, progress, say
from harness.processes import agree_on, by_first, from_all

ONLY_TO_RESUME = "log", "losses", "finished", "windows", "first_comparable"


class Record:
    """`saved` is the model's last checkpoint. That of a new one has only its settings.

    `files` are its best weights, its last state, its two logs, and any results that follow.
    """

    def __init__(self, saved: Settings, files: list[Path]) -> None:
        self.saved = saved
        self.files = files
        self.best_file, self.last_file = files[:2]
        self.config = saved["config"]
        self.log: list[Settings] = saved["log"]  # a row for each epoch
        self.stage = [self]  # the records of all that this command trains
        self.is_stored = saved["finished"]

    # ---- What a loop calls ----

    def epochs(self, steps: int, **parts: Any) -> Iterator[int]:
        """Those that are left. `parts` are all that have a state, which is stored and restored."""
        self.epoch_steps = steps
        self.parts = parts
        self.device = next(parts["weights"].parameters()).device
        if self.log:
            self.restore()
        agree_on(parts["weights"].parameters())
        first = 0 if self.config["validate_first"] else 1  # epoch 0 takes no step
        while not self.is_finished():
            self.epoch = self.log[-1]["epoch"] + 1 if self.log else first
            if self.epoch > self.config["epochs"]:  # the untrained control
                break
            self.begun = time.monotonic()
            self.losses = torch.zeros(steps if self.epoch else 0, device=self.device)
            yield self.epoch
        if not self.saved["finished"]:
            self.begin_stage()
            self.save(is_best=not self.log, finished=True)

    def steps(self) -> Iterator[int]:
        """This epoch's, numbered over the whole training."""
        label = f"epoch {self.epoch}/{self.config['epochs']}"
        for step in progress(range(len(self.losses)), label, self.epochs_ahead()):
            self.step = step
            yield (self.epoch - 1) * self.epoch_steps + step
            self.begin_stage()  # it can train, so what it replaces may go

    def add(self, loss: Tensor) -> None:
        self.losses[self.step] += loss.detach()

    def end_epoch(self, scores: Settings) -> None:
        """The first of the validation `scores` chooses the best epoch."""
        losses = torch.stack(from_all(self.losses.cpu())).sum(0)
        row = {"epoch": self.epoch, "train_loss": losses.mean().item(), **from_all(scores)[0]}
        if not math.isfinite(losses.sum().item() + criterion(row)[1]):
            kept = f"; the best epoch stays in {self.best_file}" if self.log else ""
            remedy = "Lower --lr, or set --clip"
            raise UserError(f"the loss turned NaN in epoch {self.epoch}{kept}. {remedy}")
        self.begin_stage()
        row["seconds"] = time.monotonic() - self.begun
        self.log.append(row)
        self.saved["losses"] = torch.cat([self.saved["losses"], losses])
        self.save(is_best=row is self.best(), finished=self.is_finished())
        training = f"loss {figure(row['train_loss'], 3)}" if self.epoch else "before training"
        ahead = 0 if self.is_finished() or not self.epoch else self.epochs_ahead()
        left = f"; about {clock(ahead * row['seconds'])} left" if ahead else ""
        say(f"  epoch {self.epoch}: {training}, {validation(row, 3)}{left}")

    # ---- What the log says ----

    def best(self) -> Settings:
        comparable = self.log[self.saved.get("first_comparable", 0) :] or self.log
        return min(comparable, key=lambda row: criterion(row)[1])

    def describe_best(self) -> str:
        if not self.log:
            return "at its first weights"
        return f"from epoch {self.best()['epoch']} ({validation(self.best(), 2)})"

    def is_finished(self) -> bool:
        if self.saved["finished"] or not self.log:
            return self.saved["finished"]
        epoch = self.log[-1]["epoch"]
        stale = epoch - self.best()["epoch"]
        return epoch == self.config["epochs"] or 0 < self.config["patience"] <= stale

    def epochs_ahead(self) -> int:
        """After the one in hand, in the whole stage."""
        later = self.stage[self.stage.index(self) + 1 :]
        left = [max(x.config["epochs"] - len(x.log), 0) for x in later if not x.is_finished()]
        return self.config["epochs"] - self.epoch + sum(left)

    # ---- The files ----

    def restore(self) -> None:
        for name, part in self.parts.items():
            state = self.saved[name]
            if isinstance(part, torch.optim.Optimizer):  # its groups follow from the settings
                state = state | {"param_groups": part.state_dict()["param_groups"]}
            if state:  # a loss scaler has none but in float16
                part.load_state_dict(state)

    def begin_stage(self) -> None:
        """Store the settings of all that the command trains, so that it can be resumed."""
        for record in self.stage:
            if not record.is_stored:
                by_first(record.store_settings)
                record.is_stored = True

    def store_settings(self) -> None:
        write(self.last_file, partial(torch.save, self.saved))
        if not self.log:
            remove([self.best_file, *self.files[2:]])

    def save(self, is_best: bool, finished: bool) -> None:
        self.saved["finished"] = finished
        by_first(partial(self.write_checkpoints, is_best))

    def write_checkpoints(self, is_best: bool) -> None:
        """The best comes first, so that the last state never names one that is not there."""
        states = {name: part.state_dict() for name, part in self.parts.items()}
        if is_best:
            dropped = {*ONLY_TO_RESUME, *states}
            kept = {key: x for key, x in self.saved.items() if key not in dropped}
            remove(self.files[4:])  # they are the scores of other weights
            write(self.best_file, partial(torch.save, kept | {"weights": states["weights"]}))
        if self.log:
            self.write_logs()
        write(self.last_file, partial(torch.save, self.saved | states))

    def write_logs(self) -> None:
        losses = enumerate(self.saved["losses"].numpy(), 1)
        by_step = [{"step": step, "loss": loss} for step, loss in losses]
        for path, rows in zip(self.files[2:4], [self.log, by_step], strict=True):
            text = io.StringIO()
            columns = list(rows[-1]) if rows else ["step", "loss"]
            table = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
            table.writeheader()
            table.writerows(rows)
            try:
                write_text(path, text.getvalue())
            except UserError as error:
                say(f"note: {error}. Training goes on, and the next epoch writes the whole log")


def begin(records: list[Record]) -> None:
    """These make one stage. If it replaces trained weights, those stay until its first step."""
    for record in records:
        record.stage = records
    new = [record for record in records if not (record.log or record.is_stored)]
    if not by_first(lambda: any(record.best_file.exists() for record in new)):
        records[0].begin_stage()


def criterion(row: Settings) -> tuple[str, float]:
    return next((name, x) for name, x in row.items() if name.startswith("val_"))


def validation(row: Settings, decimals: int) -> str:
    name, value = criterion(row)
    return f"validation {name.removeprefix('val_').replace('mae', 'MAE')} {figure(value, decimals)}"


def remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # it is not there; or it is open, and a write will say so
            path.unlink()
