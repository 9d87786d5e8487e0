"""The record of one model's training: its log, its best epoch, and what --resume needs."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from data import PROJECT, UserError
from extras.trainer.checkpoints import load_if_there
from extras.trainer.files import write
from extras.trainer.job import Job
from extras.trainer.namesakes import _SHARED, _set_aside
from extras.trainer.optimizer import Optimizer, Schedule
from harness.arguments import Settings
from harness.devices import by_first, from_all, machine_name
from harness.logs import best, describe_best, write_logs
from harness.messages import progress
from harness.resuming import may_resume
from harness.runs import (
    FORMAT,
    check_run_files,
    code_digest,
    code_version,
    load_checkpoint,
)
from pretrain import seed_epoch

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
        self._from_an_older_release = False  # then it goes on validating as that did
        self._losses = torch.zeros(0)  # of every step so far
        self._added: list[Tensor] = []  # of this epoch's
        by_step = [log.with_suffix(".steps.csv") for log in files[2:3]]
        self._files = [*files[:3], *by_step, *files[3:]]

        taken = header["config"].keys() - _SHARED
        config = header["config"] | _set_aside(asdict(schedule), taken) | job.conditions()
        self.header: Settings = header | {"format": FORMAT, "config": config}
        self.header["data"] = asdict(job.data)
        self.header["preset"] = self.run.preset
        self.header["accumulate"] = self.run.accumulate
        self.header["machine"] = machine_name(self.device)
        self.header |= {"trainer": "harness", "code": _code_version(model)}
        last = load_if_there(self.last_file, header["kind"]) if self.run.resume else None
        if last is None or not self.take_up(last, job.flags):
            kind = header.get("kind", "")
            by_first(partial(check_run_files, self._files, kind, self.run.overwrite, job.data))

    @cached_property
    def optimizer(self) -> Optimizer:
        """Made when it is first needed, since that makes torch import its compiler."""
        return Optimizer(self.model, self.schedule, self.machine)

    @cached_property
    def parts(self) -> list[Any]:
        """All that has a state."""
        return [self.model, self.optimizer.scaler, *self.optimizer.parts]

    def take_up(self, last: Settings, flags: Settings) -> bool:
        """Go on from a stored state, unless it is to be replaced. A newer setting counts only as a flag."""
        config = self.header["config"]
        wanted = {name: config[name] for name in config if _binds(name, last["config"], flags)}
        stored = last | {"config": dict.fromkeys(wanted, "not set") | last["config"]}
        wanted |= {"overwrite": self.run.overwrite, "input_len": self.header["data"]["input_len"]}
        if not by_first(partial(may_resume, stored, self.files, wanted)):
            return False
        if not last["log"]:
            return True
        scaler, *optimizers = last.get("states") or _states_of_a_script(last)
        states = [last["weights"], scaler or self.optimizer.scaler.state_dict(), *optimizers]
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)
        self._losses = last.get("losses", self._losses)
        self._from_an_older_release = "code" not in last
        if self._from_an_older_release:
            del self.header["code"], self.header["trainer"]
        else:
            self.header["code"] = last["code"]
        self.log = last["log"]
        self.earlier_seconds = sum(row["seconds"] for row in self.log)
        self.header["preset"] = last.get("preset", "")
        return True

    def best(self) -> Settings:
        return best(self.log) if self.log else {"epoch": 0}

    def load_best(self) -> None:
        saved = by_first(lambda: load_checkpoint(self.best_file, self.header["kind"]))
        self.model.load_state_dict(saved["weights"])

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
            first = 0 if self.schedule.validate_first or not self.schedule.epochs else 1
            self.epoch = self.log[-1]["epoch"] + 1 if self.log else first
            self.done = max(self.epoch - 1, 0) * steps
            self.begun = time.monotonic()
            self.loss = torch.zeros((), device=self.device)
            self._added = []
            generator = seed_epoch(self.run.seed, self.epoch)
            self.model.train()
            yield self.epoch, generator

    def start_anew(self) -> None:
        """Store the run's settings, so that it can be resumed. Then older files can go."""
        plan = self.header | dict(weights={}, log=[], finished=False)
        write(self.last_file, partial(torch.save, plan))
        for path in (self.best_file, *self._files[2:]):
            with contextlib.suppress(PermissionError):  # it is open elsewhere; a write will say so
                by_first(partial(path.unlink, missing_ok=True))

    def epoch_steps(self) -> Iterator[int]:
        """This epoch's steps, numbered over the whole run. Epoch 0 has none."""
        steps = range(self.done, self.epoch * self.steps)
        for step in progress(steps, f"epoch {self.epoch}/{self.schedule.epochs}"):
            self._added.append(torch.zeros((), device=self.device))
            yield step
            self.done = step + 1
            if self.done % CHECK_EVERY == 0:
                self.check(sum(from_all(self.loss.item())))

    def add(self, loss: Tensor) -> None:
        self.loss += loss.detach()
        if self._added:
            self._added[-1] += loss.detach()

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
        if self._added:
            added = torch.stack(from_all(torch.stack(self._added).cpu())).sum(0)
            unlogged = torch.full((self.done - len(added) - len(self._losses),), math.nan)
            self._losses = torch.cat([self._losses, unlogged, added])  # older runs kept none
        if row is self.best():  # first, so that the last state never names a best that is not there
            self.save(last=False)
        self.write_log()
        self.save(last=True)

    def best_epoch(self) -> str:
        return describe_best(self.log)

    def last_epoch(self) -> str:
        row = self.log[-1]
        training = f"loss {row['train_loss']:.3f}" if row["epoch"] else "before training"
        others = [f"{name[4:]} {row[name]:.2f}" for name in row if name.startswith("val_")][1:]
        scores = f"validation MAE {row['val_mae']:.3f} ({', '.join(others)})".removesuffix(" ()")
        return f"epoch {row['epoch']}: {training}, {scores}"

    def write_log(self) -> None:
        write_logs(self.log, self._losses, self._files)

    def save(self, last: bool) -> None:
        weights, *states = (part.state_dict() for part in self.parts)
        checkpoint = self.header | {"weights": weights}
        if last:
            checkpoint |= dict(states=states, log=self.log, finished=self.finished())
            checkpoint["losses"] = self._losses
        write(self.last_file if last else self.best_file, partial(torch.save, checkpoint))


def _binds(name: str, stored: Settings, flags: Settings) -> bool:
    """Whether another value of this setting is a change. The machine chooses the precision."""
    if name == "dtype":
        return flags.get(name, "auto") != "auto"
    return name in stored or name in flags


def _states_of_a_script(last: Settings) -> list[Settings]:
    """pretrain.py and forecast.py keep one optimiser, where a record keeps one for each group."""
    stored = last["optimizer"]
    states = [last["scaler"]]
    for group in filter(lambda group: group["params"], stored["param_groups"]):
        state = {n: stored["state"][n] for n in group["params"] if n in stored["state"]}
        states.append({"state": state, "param_groups": [group]})
    return states


def _code_version(model: nn.Module) -> Settings:
    """The core's version, with the general trainer's files and those of the model."""
    paths = {*PROJECT.glob("extras/trainer/*.py")}
    for kind in {base for module in model.modules() for base in type(module).__mro__}:
        file = Path(getattr(sys.modules.get(kind.__module__), "__file__", None) or "")
        if file.is_relative_to(PROJECT / "extras"):
            paths |= {*file.parent.glob("*.py")}
        elif kind.__module__.startswith("stdmae_user_"):
            paths.add(file.resolve())
    names = sorted(os.path.relpath(path, PROJECT) for path in paths)
    return code_version() | {name: code_digest(name) for name in names}
