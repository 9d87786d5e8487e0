"""How both scripts begin: the run's folder, its data, its device, and notes on idle flags."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch

import data
from data import BENCHMARKS, PROJECT, RANK, DataArgs, Timeline, say
from harness.arguments import NotHere, RunArgs, Settings, build, names, spelled
from harness.devices import autocast, choose_device, start_processes
from harness.disk import claim, write
from harness.runs import (
    FORMAT,
    check_run_files,
    code_version,
    latest_encoder,
    load_checkpoint,
    may_resume,
)
from model import Task

PRESETS = "small", "long", "full", "paper"


class Experiment(ExitStack):
    """One call of a script: its flags, data and device, and the locks on its files.

    Unless they are typed, it may `inherit` the data flags of the folder's latest encoder,
    and `follow` that one's preset.
    """

    def __init__(
        self, flags: Settings, inherit: bool = True, follow: Any = True, presets: Any = PRESETS
    ) -> None:
        super().__init__()
        self.presets = presets
        self.flags = flags
        self.out = run_folder(flags)
        earlier = latest_encoder(self.out) if inherit or follow else {}
        self.source = source = data_args(DataArgs, flags, earlier if inherit else {})
        self.device = choose_device(flags.get("device", "auto"))
        self.preset = choose_preset(flags, source, self.device, earlier if follow else {})
        if self.preset not in self.presets and not flags.get(
            "resume"
        ):  # else the stored run decides
            raise NotHere(f"--preset {self.preset}")
        if not source.is_table:
            for name in flags.get("table_flags", ()):
                say(f"note: {spelled(name)} has no effect, since the data is not a table")
        self.series = series = data.load(source)
        self.timeline = Timeline(series, self.device)
        self.train, self.val, self.test = data.split_windows(series, source)
        self.fingerprint = data.digest(series.values, series.ids, series.interval, series.times)
        windows = [len(self.train), len(self.val), source.horizon]
        self.conditions: Settings = {"fingerprint": self.fingerprint, "windows": windows}

    def axes(self, wanted: Sequence[str]) -> list[str]:
        sensors = len(self.series.ids)
        possible = ["temporal", "spatial"][:sensors]
        for axis in wanted:
            if axis not in possible:
                offer = f"for {sensors} sensor(s), this script has {' and '.join(possible)}"
                raise NotHere(f"the {axis} encoder ({offer})")
        return list(dict.fromkeys(wanted))

    def open(self, files: list[Path], kind: str) -> Settings:
        """Lock a run's files. Gives its last state, if --resume goes on from that."""
        best_file, last_file, *_ = files
        if RANK == 0:
            self.enter_context(claim(best_file))
        if self.flags.get("resume") and last_file.exists():
            last = load_checkpoint(last_file, kind)
            if may_resume(last, files, self.flags | self.conditions):
                if last.get("trainer") != "script":
                    raise NotHere(f"resuming {last_file}, which this script did not write,")
                say(f"resuming {last_file} under its own settings, whatever the preset says today")
                self.preset = last["preset"]
                return last
        if self.preset not in self.presets:
            raise NotHere(f"--preset {self.preset}")
        if RANK == 0:
            check_run_files(files, kind, self.flags.get("overwrite"), self.source)
        return {}

    def start(self, args: Any, **idle: Any) -> None:
        """From here on, nothing is handed over. `idle` says why a flag has no effect."""
        self.dtype = start_processes(self.device, self.flags.get("dtype", "auto"))
        self.autocast = partial(autocast, self.device, self.dtype)
        say(f"preset {self.preset}, on {self.device} in {self.dtype}, writing to {self.out}")
        name = self.source.data
        say(f"{'demo (simulated)' if name == 'demo' else name}: {self.series}")
        counts = map(len, (self.train, self.val, self.test))
        say("windows: {:,} training, {:,} validation, {:,} test".format(*counts))
        idle |= idle_data_flags(self.source) | idle_training_flags(args)
        for name in filter(idle.get, self.flags):
            say(f"note: {spelled(name)} has no effect, since {idle[name]}")

    def begin_anew(
        self, files: list[Path], kind: str, args: Any, cfg: Any, task: Task, **more: Any
    ) -> Settings:
        """Store a new run's settings, so that it can be resumed. Then older files can go."""
        config = {name: x for name, x in asdict(args).items() if name not in names(RunArgs)}
        config |= {"seed": args.seed, "dtype": self.dtype, "family": "paper"}
        saved = more | {
            "format": FORMAT,
            "kind": kind,
            "trainer": "script",
            "code": code_version(),
            "preset": self.preset,
            "data": self.source.table_flags | asdict(self.source),
            "ids": self.series.ids,
            "zone": self.series.zone,
            "config": config | asdict(cfg) | self.conditions,
            "task": asdict(task),
            "weights": {},
            "log": [],
            "losses": torch.zeros(0),
            "finished": False,
        }
        best_file, last_file, *others = files
        write(last_file, partial(torch.save, saved))
        for path in best_file, *others:
            with suppress(OSError):  # it is not there; or it is open, and a write will say so
                path.unlink()
        return saved


def run_folder(flags: Settings) -> Path:
    return Path(flags.get("out") or Path("runs", Path(flags.get("data", "demo")).stem))


def data_args(cls: Any, flags: Settings, earlier: Settings) -> Any:
    """The data flags, over those of an `earlier` checkpoint, with absolute paths."""
    settings = earlier.get("data", {}) | flags
    for name in flags.keys() & {"data", "data_dir", "graph"}:
        if flags[name] not in ("", "demo", "none", *BENCHMARKS):
            settings[name] = os.path.abspath(flags[name])
    source = build(cls, settings)
    source.table_flags = earlier.get("data", {}) | flags.get("table_flags", {})
    return source


def choose_preset(
    flags: Settings, source: DataArgs, device: torch.device, earlier: Settings
) -> Any:
    if flags.get("preset", "auto") != "auto":
        return flags["preset"]
    usual = "cpu" if source.data != "demo" and (PROJECT / "extras").is_dir() else "small"
    if device.type == "cuda" and source.data in BENCHMARKS:
        usual = "paper"
    return earlier.get("preset") or usual


def idle_data_flags(source: DataArgs) -> Settings:
    """For each of these flags: why it can have no effect on this run, or else something false."""
    benchmark = source.data in BENCHMARKS
    graph = source.graph or benchmark
    return {
        "data_dir": not benchmark and "--data names no benchmark",
        "channel": source.data == "demo" and "the demo has one channel",
        "graph_kind": graph in ("none", False) and "no graph file is read",
    }


def idle_training_flags(args: Any) -> Settings:
    too_late = min(args.milestones, default=math.inf) >= args.epochs
    plain_adam = args.optimizer == "adamw" and not args.weight_decay
    return {
        "milestones": too_late and "none comes before the last epoch",
        "decay": too_late and "no milestone comes before the last epoch",
        "optimizer": plain_adam and "without --weight-decay, adamw is adam",
    }
