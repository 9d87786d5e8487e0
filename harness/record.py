"""The record of one model's training: its log, its best epoch, and what --resume needs."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from harness.checkpoints import FORMAT, load_checkpoint, load_if_there
from harness.console import UserError, progress, say
from harness.files import write
from harness.flags import Settings
from harness.job import Job
from harness.optimizer import Optimizer, Schedule
from harness.ranks import RANK, by_first, from_all

CHECK_EVERY = 100  # steps between looks at the loss, each of which waits for the GPU


class Record:
    """`files` are the best weights, the last state, the log, and any results that follow."""

    def __init__(
        self, model: nn.Module, schedule: Schedule, job: Job, header: Settings, files: list[Path]
    ) -> None:
        self.model = model
        self.schedule = schedule
        self.run = job.run
        self.machine = job.machine
        self.device = job.machine.device
        self.files = files
        self.best_file, self.last_file = files[:2]
        self.log: list[Settings] = []
        self.earlier_seconds = 0.0

        config = header["config"] | asdict(schedule) | job.conditions()
        self.header: Settings = header | {"format": FORMAT, "config": config}
        self.header["data"] = asdict(job.data)
        self.header["preset"] = self.run.preset
        last = load_if_there(self.last_file, header["kind"]) if self.run.resume else None
        if last is not None:
            self.take_up(last, job.flags)
        elif by_first(self.best_file.exists) and not self.run.overwrite:
            remedy = f"--overwrite replaces it, --resume goes on from {self.last_file.name}"
            raise UserError(f"{self.best_file} exists: {remedy}")

    @cached_property
    def optimizer(self) -> Optimizer:
        """Made when it is first needed, since that makes torch import its compiler."""
        return Optimizer(self.model, self.schedule, self.machine)

    @cached_property
    def parts(self) -> list[Any]:
        """All that has a state."""
        return [self.model, self.optimizer.scaler, *self.optimizer.parts]

    def take_up(self, last: Settings, flags: Settings) -> None:
        """Go on from a stored state. A setting that is newer than it counts only as a flag."""
        stored = last["config"]
        changed = [
            f"{name} (was {stored.get(name)})"
            for name, value in self.header["config"].items()
            if stored.get(name) != value and (name in stored or name in flags)
        ]
        if changed and self.run.overwrite:
            return
        if stored.get("fingerprint") != self.header["config"].get("fingerprint"):
            cause = "it was made from other data, or the file is now read differently"
            remedy = "see --inspect; --overwrite starts anew"
            raise UserError(f"cannot resume {self.last_file}: {cause} ({remedy})")
        if changed:
            which = ", ".join(changed)
            raise UserError(f"cannot resume {self.last_file}: other data or settings, {which}")
        for part, state in zip(self.parts, [last["weights"], *last["states"]], strict=True):
            part.load_state_dict(state)
        self.log = last["log"]
        self.earlier_seconds = sum(row["seconds"] for row in self.log)
        self.header["preset"] = last.get("preset", "")

    def best(self) -> Settings:
        return min(self.log, key=lambda row: row["val_mae"], default={"epoch": 0})

    def load_best(self) -> None:
        best = by_first(lambda: load_checkpoint(self.best_file, self.header["kind"]))
        self.model.load_state_dict(best["weights"])

    def finished(self) -> bool:
        if not self.log:
            return False
        epoch = self.log[-1]["epoch"]
        stale = epoch - self.best()["epoch"]
        return epoch == self.schedule.epochs or 0 < self.schedule.patience <= stale

    def epochs(self, steps: int) -> Iterator[tuple[int, torch.Generator]]:
        """The epochs still to do. Each is seeded by its number, so a resumed run repeats."""
        self.steps = steps
        self.machine.agree_on(self.model.parameters())
        if not self.log:
            self.start_anew()
        while not self.finished():
            first = 0 if self.schedule.validate_first else 1
            self.epoch = self.log[-1]["epoch"] + 1 if self.log else first
            self.done = max(self.epoch - 1, 0) * steps
            self.begun = time.monotonic()
            self.loss = torch.zeros((), device=self.device)
            seed = self.run.seed * 100_003 + self.epoch
            torch.manual_seed(seed + 1_000_003 * (RANK + 1))  # dropout differs between processes
            self.model.train()
            yield self.epoch, torch.Generator().manual_seed(seed)  # the batches do not

    def start_anew(self) -> None:
        self.save(last=True)  # from here on the run can be resumed, and older files can go
        for path in (self.best_file, *self.files[2:]):
            with contextlib.suppress(PermissionError):  # it is open elsewhere; a write will say so
                by_first(partial(path.unlink, missing_ok=True))

    def epoch_steps(self) -> Iterator[int]:
        """This epoch's steps, numbered over the whole run. Epoch 0 has none."""
        steps = range(self.done, self.epoch * self.steps)
        for step in progress(steps, f"epoch {self.epoch}/{self.schedule.epochs}"):
            yield step
            self.done = step + 1
            if self.done % CHECK_EVERY == 0:
                self.check(sum(from_all(self.loss.item())))

    def add(self, loss: Tensor) -> None:
        self.loss += loss.detach()

    def check(self, value: float) -> None:
        if not math.isfinite(value):
            kept = f"; the best epoch stays in {self.best_file}" if self.log else ""
            remedy = "Lower --lr, or set --clip"
            raise UserError(f"the loss turned NaN in epoch {self.epoch}{kept}. {remedy}")

    def end_epoch(self, scores: Settings) -> None:
        loss = sum(from_all(self.loss.item())) / self.steps
        self.check(loss + scores["val_mae"])
        row = {"epoch": self.epoch, "train_loss": loss if self.epoch else math.nan, **scores}
        row["seconds"] = time.monotonic() - self.begun
        self.log.append(row)
        if row is self.best():  # first, so that the last state never names a best that is not there
            self.save(last=False)
        self.write_log()
        self.save(last=True)

    def best_epoch(self) -> str:
        return "from epoch {epoch} (validation MAE {val_mae:.2f})".format(**self.best())

    def last_epoch(self) -> str:
        row = self.log[-1]
        training = f"loss {row['train_loss']:.3f}" if row["epoch"] else "before training"
        others = [f"{name[4:]} {row[name]:.2f}" for name in row if name.startswith("val_")][1:]
        scores = f"validation MAE {row['val_mae']:.3f} ({', '.join(others)})".removesuffix(" ()")
        return f"epoch {row['epoch']}: {training}, {scores}"

    def write_log(self) -> None:
        rows = [list(self.log[0]), *(list(row.values()) for row in self.log)]
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        try:
            write(self.files[2], lambda file: file.write(text.encode()))
        except UserError as error:  # the last state holds the log too, so this need end nothing
            say(f"note: {error}. Training goes on, and the next epoch writes the whole log")

    def save(self, last: bool) -> None:
        weights, *states = (part.state_dict() for part in self.parts)
        checkpoint = self.header | {"weights": weights}
        if last:
            checkpoint |= dict(states=states, log=self.log, finished=self.finished())
        write(self.last_file if last else self.best_file, partial(torch.save, checkpoint))
