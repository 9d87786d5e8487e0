"""How both scripts begin: the run's folder, its preset, its data and its device."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

import data
from data import BENCHMARKS, DataArgs, Timeline, UserError
from harness import WORLD, Settings
from harness.arguments import build
from harness.checkpoints import (
    FORMAT,
    SHIPPED,
    check_run_files,
    encoder_name,
    latest_encoder,
    pretrained_folder,
    read_checkpoint,
    run_folder,
)
from harness.devices import Machine
from harness.disk import claim
from harness.fingerprints import series_digest
from harness.leaks import check_unseen, steps_seen
from harness.messages import say
from harness.processes import by_first
from harness.readings import blank_wild_cells
from harness.resuming import USUAL_ENCODERS, find_encoders, find_forecaster, named_files, resumable
from model import Task


@dataclass
class RunArgs:
    """The run."""

    out: str = ""  # the run's folder; else runs/<data name>
    preset: str = "small"  # long, full, paper; quick, cpu: our portable encoder, not the paper's
    device: str = "auto"  # cpu, cuda, cuda:1 or mps; auto takes a CUDA GPU if there is one
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"  # auto: the fastest here
    compile: bool = False  # use torch.compile
    accumulate: int = 1  # each process cuts its step in at least so many pieces, to save memory
    resume: bool = False  # go on with a run, under its own settings; --epochs may add to it
    overwrite: bool = False  # replace an earlier run; with --resume, only one with other settings
    inspect: bool = False  # train nothing: show how --data is read


class Run(ExitStack):
    """One call of a script: its flags, data and machine, and the locks on its files.

    Data flags that are not typed are those of an `earlier` checkpoint.
    """

    def __init__(self, flags: Settings, earlier: Settings | None = None, preset: str = "") -> None:
        super().__init__()
        self.flags = dict(flags)
        self.planned = self.flags.pop("planned", USUAL_ENCODERS)  # the encoders, unless typed
        if flags.get("pretrained"):
            self.flags["pretrained"] = absolute_source(flags["pretrained"])
        self.stored: Settings = {}  # what --eval-only scores
        self.out = run_folder(flags)
        self.preset = flags.get("preset") or preset or "small"
        self.machine = Machine(flags)
        self.source = source = data_args(flags, earlier or {})
        if WORLD > 1 and source.data in BENCHMARKS:  # one process downloads for all
            by_first(lambda: data.load(source).ids)
        self.series = data.load(source)
        self.fingerprint = series_digest(self.series)
        self.train, self.val, self.test = data.split_windows(self.series, source)
        self.first_step = round(len(self.train) * (1 - source.train_share))
        if self.first_step:
            self.leave_out_early_steps()
        blank_wild_cells(self.series, source, range(self.first_step, int(self.val[0])))
        self.timeline = Timeline(self.series, self.machine.device)
        windows = [len(self.train), len(self.val), source.horizon]
        self.conditions: Settings = {"fingerprint": self.fingerprint, "windows": windows}

    @classmethod
    def of_stage_1(cls, flags: Settings) -> "Run":
        flags, stored = find_encoders(flags)
        if stored:
            return cls({"accumulate": stored["accumulate"]} | flags, stored, stored["preset"])
        replaces_the_data = flags.get("overwrite") and "data" in flags
        earlier = {} if replaces_the_data else latest_encoder(run_folder(flags))
        return cls(flags, earlier, borrowed_preset(flags))

    @classmethod
    def of_stage_2(cls, flags: Settings) -> "Run":
        flags, stored = find_forecaster(flags)
        if stored:
            run = cls({"accumulate": stored["accumulate"]} | flags, stored, stored["preset"])
            run.stored = stored
            return run
        earlier = latest_encoder(run_folder(flags))
        preset = borrowed_preset(flags) or earlier.get("preset", "")
        stands_alone = flags.get("pretrained") or flags.get("encoders") == ("none",)
        replaced = named_files(flags)[1]
        if stands_alone and flags.get("overwrite") and "data" not in flags and replaced.exists():
            earlier = read_checkpoint(replaced, "forecaster")
        return cls(flags, earlier, preset)

    def leave_out_early_steps(self) -> None:
        """--train-share: they count as missing, so that nothing can read them."""
        self.train = self.train[self.first_step :]
        values = self.series.values.copy()
        values[: self.first_step] = np.nan
        self.series = replace(self.series, values=values)
        too_few = len(self.train) < 2 * (self.source.input_len + self.source.horizon)
        if too_few or np.isnan(values[: int(self.val[0])]).all():
            share = f"--train-share {self.source.train_share}"
            raise UserError(f"{share} leaves too few readings to train on: raise it")

    def encoder_names(self, flag: str) -> list[str]:
        """What --masks or --encoders names. One sensor has no others to attend to."""
        wanted = list(dict.fromkeys(map(encoder_name, self.flags.get(flag, self.planned))))
        if flag == "encoders" and "none" in wanted:
            if len(wanted) > 1:
                raise UserError("--encoders none stands alone: name either it or the encoders")
            return []
        if len(self.series.ids) > 1 or "spatial" not in wanted:
            return wanted
        if flag in self.flags:
            raise UserError(f"spatial masking needs 2 sensors or more: write --{flag} temporal")
        say("note: there is one sensor, so the spatial encoder is left out")
        return [name for name in wanted if name != "spatial"]

    def task(self, train_steps: int) -> Task:
        """What a model may know of the data, with the scaler of its first `train_steps` steps."""
        timeline = self.timeline
        sizes = len(timeline.sensors), self.source.input_len, self.source.horizon
        clock = self.series.interval, timeline.slots, timeline.weekdays
        return Task(*sizes, *clock, *timeline.scaler(train_steps), train_steps)

    def encoders_task(self) -> Task:
        """Encoders see only the steps before validation's first input."""
        return self.task(int(self.val[0]) - self.source.input_len)

    def check_unseen(self, saved: Settings, who: Any, scored: torch.Tensor) -> None:
        free = range(self.first_step, int(scored[0]))
        check_unseen(saved, str(who), self.series, self.fingerprint, free)

    def open(self, files: list[Path], kind: str) -> Settings:
        """Lock a model's files. Gives its last state, if --resume goes on from that."""
        by_first(partial(self.lock, files[0]))
        last = by_first(partial(resumable, files, kind, self.flags | self.conditions))
        if last:
            self.preset = last["preset"] or self.preset
            if last["config"]["dtype"] != "float32":  # a half precision is the machine's to choose
                last["config"]["dtype"] = "auto"
            return last | self.as_called()
        overwrite = self.flags.get("overwrite", False)
        by_first(partial(check_run_files, files, kind, overwrite, self.source))
        return {}

    def lock(self, path: Path) -> None:
        self.enter_context(claim(path))

    def as_called(self) -> Settings:
        """What a checkpoint takes from the latest call: the data may move, and the machine change."""
        machine = {"accumulate": self.machine.accumulate, "machine": str(self.machine)}
        return {"data": asdict(self.source)} | machine

    def new_checkpoint(
        self, kind: str, config: Settings, task: Task, end: int, sources: Iterable[Settings]
    ) -> Settings:
        """That of a model which builds on these `sources`, and will learn up to the step `end`."""
        seen = [steps_seen(self.series, self.fingerprint, range(self.first_step, end))]
        seen += [entry for source in sources for entry in source.get("seen", ())]
        return self.as_called() | {
            "format": FORMAT,
            "kind": kind,
            "preset": self.preset,
            "config": {"dtype": "auto"} | config | self.conditions,
            "task": asdict(task),
            "seen": seen,
            "weights": {},
            "log": [],
            "losses": torch.zeros(0),
            "finished": False,
        }

    def start(self, purpose: str, *checkpoints: Settings) -> None:
        """Settle the precision, and say what is about to be done."""
        stated = checkpoints[0]["config"]["dtype"] if checkpoints else "auto"
        self.machine.use(self.flags.get("dtype", stated))
        for saved in checkpoints:
            saved["config"]["dtype"] = self.machine.dtype
        say(f"preset {self.preset}, on {self.machine.device} in {self.machine.dtype}, {purpose}")
        name = self.source.data
        say(f"{'demo (simulated)' if name == 'demo' else name}: {self.series}")
        counts = map(len, (self.train, self.val, self.test))
        say("windows: {:,} training, {:,} validation, {:,} test".format(*counts))
        if name in BENCHMARKS and self.preset == "small" and "preset" not in self.flags:
            say("note: preset small takes minutes. It is --preset full that reproduces the paper")


def absolute_source(pretrained: str) -> str:
    folder = pretrained_folder(pretrained)
    return pretrained if folder.parent == SHIPPED else os.path.abspath(folder)


def borrowed_preset(flags: Settings) -> str:
    if not flags.get("pretrained"):
        return ""
    return latest_encoder(pretrained_folder(flags["pretrained"])).get("preset", "")


def data_args(flags: Settings, earlier: Settings) -> DataArgs:
    """The data flags, over those of an `earlier` checkpoint, with absolute paths."""
    settings = earlier.get("data", {}) | flags
    for name in flags.keys() & {"data", "data_dir", "graph"}:
        if flags[name] not in ("", "demo", "none", *BENCHMARKS):
            settings[name] = os.path.abspath(flags[name])
    return build(DataArgs, settings)
