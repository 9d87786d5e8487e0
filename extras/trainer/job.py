"""How both stages begin: the run's folder, the machine, the preset and the data."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data import BENCHMARKS, WORLD, Timeline, UserError, digest, say, split_windows
from extras.trainer.idle import note_unused
from extras.trainer.machine import Machine, Run
from extras.trainer.seams import PAPER_PRESETS, extra
from extras.trainer.sources import DataConfig, load
from harness.arguments import Settings, build, names
from harness.checks import allowed_history
from harness.devices import by_first
from harness.experiment import choose_preset, data_args
from harness.resuming import resumable
from harness.runs import encoder_files, latest_encoder, run_folder
from pretrain import describe_task


class Job:
    """One call of a stage: its flags, its machine and its data.

    What is not typed comes from its `own` stored run, if it goes on with one. Otherwise, without
    --preset, it takes that of the latest encoder in the folder to `follow`, if any.
    """

    def __init__(
        self,
        flags: Settings,
        inherit: bool = True,
        follow: Path | None = None,
        *,
        own: Settings | None = None,
        papers_dtype: str = "auto",
    ) -> None:
        self.begun = time.monotonic()
        self.flags = flags
        self.run = locate(flags)
        self.machine = Machine(self.run)
        if own:
            self.data = data_args(DataConfig, flags, own)
        else:
            self.data = by_first(lambda: data_config(flags, self.run, inherit))
        self.demo = self.data.data == "demo"
        if self.run.preset == "auto":
            earlier = own or (by_first(lambda: latest_encoder(follow)) if follow else {})
            self.run.preset = earlier.get("preset") or self.usual_preset()
        left_to_us = self.run.dtype == "auto"
        if left_to_us and papers_dtype != "auto" and self.run.preset in PAPER_PRESETS:
            self.machine = Machine(build(Run, vars(self.run) | {"dtype": papers_dtype}))
        machine = self.machine
        where = f"on {machine.device} in {machine.precision}, writing to {self.run.out}"
        say(f"preset {self.run.preset}, {where}")

        if WORLD > 1 and self.data.data in BENCHMARKS:  # one process downloads for all
            by_first(lambda: load(self.data).ids)
        self.series = series = load(self.data)
        say(f"{'demo (simulated)' if self.demo else self.data.data}: {series}")
        self.train, self.val, self.test = splits = split_windows(series, self.data)
        say("windows: {:,} training, {:,} validation, {:,} test".format(*map(len, splits)))
        self.timeline = Timeline(series, machine.device)
        self.fingerprint = digest(series.values, series.ids, series.interval, series.times)
        self.benchmark = BENCHMARKS.get(self.data.data)

    def usual_preset(self) -> Any:
        return choose_preset({}, self.data, self.machine.device, {})

    def facts(self, train_steps: int) -> Settings:
        """What a model may know of the data, with the scaler of its first `train_steps` steps."""
        facts = asdict(describe_task(self.timeline, self.data, train_steps))
        return {name: facts[name] for name in facts if name not in ("graph", "encoders")}

    def possible(self, flag: str, encoders: Sequence[str]) -> list[str]:
        """Those of the `encoders` that this data allows: one sensor has no others to attend to."""
        encoders = list(dict.fromkeys(encoders))
        if len(self.series.ids) > 1 or "spatial" not in encoders:
            return encoders
        if flag in self.flags:
            raise UserError(f"spatial masking needs 2 sensors or more: write --{flag} temporal")
        say("note: there is one sensor, so the spatial encoder is left out")
        return [name for name in encoders if name != "spatial"]

    def allowed_history(self, wanted: int, train_steps: int) -> int:
        """--history if it is given, and else `wanted`. Some windows must have all of it."""
        return allowed_history(self.flags.get("history", wanted), self.flags, train_steps)

    def batches(self, schedule: Any) -> tuple[int, int]:
        """How many windows a step has, and how many steps an epoch."""
        size = max(min(schedule.batch, len(self.train)), WORLD)
        one_pass = len(self.train) // size
        return size, min(one_pass, schedule.steps or one_pass)

    def thin(self, pairs: int) -> None:
        """Keep about so many (window, sensor) pairs for training, and a third as many to validate."""
        most = max(pairs // len(self.series.ids), 3 * WORLD)
        if not pairs or most >= len(self.train):
            return
        self.train = sample(self.train, most)
        self.val = sample(self.val, most // 3)
        say(f"--pairs {pairs}: {most:,} training and {len(self.val):,} validation windows are used")

    def encoder_files(self, name: str) -> list[Path]:
        return encoder_files(Path(self.run.out), name)[:3]

    def conditions(self) -> Settings:
        """What must stay the same for a run to be resumed, beside its settings."""
        return dict(
            seed=self.run.seed,
            fingerprint=self.fingerprint,
            dtype=self.machine.precision,
            windows=[len(self.train), len(self.val), self.data.horizon],
        )

    def resumed(self, last_file: Path, kind: str, more: Settings | None = None) -> Settings:
        """The settings of the run that --resume goes on with; empty if there is none.

        They must agree with the job's flags, and with `more` that were typed.
        """
        best = last_file.with_name(last_file.name.removesuffix(".last.pt") + ".pt")
        files = [best if kind == "encoder" else last_file.with_name("best.pt"), last_file]
        conditions = {name: self.conditions()[name] for name in ("fingerprint", "windows")}
        last = by_first(partial(resumable, files, kind, self.flags | (more or {}) | conditions))
        if not last:
            return {}
        self.run.seed = last["config"]["seed"]
        return last["config"]


def sample(windows: Tensor, count: int) -> Tensor:
    """At random, since a fixed stride could meet the same few times of day again and again."""
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    return windows[order[:count].sort().values]


def locate(flags: Settings) -> Run:
    run = build(Run, flags)
    run.out = str(run_folder(flags))
    return run


def data_config(flags: Settings, run: Run, inherit: bool) -> DataConfig:
    """The data flags, over those of the folder's latest encoder: none is typed twice."""
    return data_args(DataConfig, flags, latest_encoder(Path(run.out)) if inherit else {})


def inspect_data(flags: Settings) -> None:
    """--inspect: show how the data is read, and train nothing."""
    run = locate(flags)
    cfg = data_config(flags, run, inherit="data" not in flags)
    note_unused(
        flags, names(DataConfig) | {"out", "inspect", "overwrite"}, "--inspect trains nothing"
    )
    extra("sources.inspect_data", "--inspect").inspect(cfg, Path(run.out), run.overwrite)
