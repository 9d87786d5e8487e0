"""How both scripts begin: the run's folder, its preset, its data and its device."""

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
from harness.arguments import (
    NotHere,
    RunArgs,
    Settings,
    build,
    layered,
    names,
    preset_names,
    spelled,
)
from harness.checks import idle_data_flags, idle_training_flags
from harness.devices import autocast, choose_device, counter, machine_name, start_processes
from harness.disk import claim, write
from harness.resuming import check_evaluation, resumable
from harness.runs import (
    FORMAT,
    check_run_files,
    code_version,
    forecaster_files,
    latest_encoder,
    open_encoder,
    run_folder,
)
from model import Task

PRESETS = "small", "long", "full", "paper"


class Experiment(ExitStack):
    """One call of a script: its flags, data and device, and the locks on its files.

    What is not typed comes from its `own` stored run, if it goes on with one. Otherwise it may
    `inherit` the data flags of the folder's latest encoder, and `follow` that one's preset.
    """

    def __init__(
        self,
        flags: Settings,
        inherit: bool = True,
        follow: Any = True,
        *,
        presets: Any = PRESETS,
        own: Settings | None = None,
    ) -> None:
        super().__init__()
        self.flags = flags
        self.presets = preset_names(presets)
        self.out = run_folder(flags)
        earlier = own or (latest_encoder(self.out) if inherit or follow else {})
        self.source = source = data_args(DataArgs, flags, earlier if inherit or own else {})
        self.device = choose_device(flags.get("device", "auto"))
        self.preset = choose_preset(flags, source, self.device, earlier if follow or own else {})
        if self.preset not in self.presets and not own:  # else the stored run decides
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

    def open_encoders(self, wanted: Sequence[str]) -> Settings:
        """The checkpoints that --encoders names."""
        axes = [] if tuple(wanted) == ("none",) else self.axes(wanted)
        encoders = {axis: open_encoder(self.out / f"{axis}.pt", self) for axis in axes}
        weights = [x.numpy() for saved in encoders.values() for x in saved["weights"].values()]
        self.conditions["graph_and_encoders"] = data.digest(self.series.graph, *weights)
        return encoders

    def open(self, files: list[Path], kind: str) -> Settings:
        """Lock a run's files. Gives its last state, if --resume goes on from that."""
        if RANK == 0:
            self.enter_context(claim(files[0]))
        last = resumable(files, kind, self.flags | self.conditions, by_script=True)
        if last:
            self.preset = last["preset"]
            return last | self.as_called()
        if self.preset not in self.presets:
            raise NotHere(f"--preset {self.preset}")
        if RANK == 0:
            check_run_files(files, kind, self.flags.get("overwrite"), self.source)
        return {}

    def settings(self, last: Settings, presets: dict[str, Settings], *words: str) -> Settings:
        """The flags, over the settings of the run that goes on, or else over the preset's."""
        usual = last.get("config") or layered(presets, self.preset, self.source.data, *words)
        return usual | self.flags

    def as_called(self) -> Settings:
        """What a checkpoint takes from the latest call: the data may move, and the machine change."""
        data_flags = self.source.table_flags | asdict(self.source)
        pieces = self.flags.get("accumulate", 1)
        return {"data": data_flags, "accumulate": pieces, "machine": machine_name(self.device)}

    def start(self, args: Any, usual_dtype: str = "auto", **idle: Any) -> None:
        """From here on, nothing is handed over. `idle` says why a flag has no effect."""
        self.start_device(usual_dtype, f"writing to {self.out}")
        idle |= idle_data_flags(self.source) | idle_training_flags(args)
        for name in filter(idle.get, self.flags):
            say(f"note: {spelled(name)} has no effect, since {idle[name]}")

    def start_evaluation(self, saved: Settings) -> None:
        if saved.get("trainer") != "script":
            raise NotHere("scoring a model that this script did not train")
        check_evaluation(saved, self.flags, self.conditions)
        best_file, *_ = forecaster_files(self.out, self.flags, list(saved["encoders"]))
        self.start_device("auto", f"scoring {best_file}")

    def start_device(self, usual_dtype: str, purpose: str) -> None:
        dtype = self.flags.get("dtype", "auto")
        self.dtype = start_processes(self.device, usual_dtype if dtype == "auto" else dtype)
        self.autocast = partial(autocast, self.device, self.dtype)
        say(f"preset {self.preset}, on {self.device} in {self.dtype}, {purpose}")
        name = self.source.data
        say(f"{'demo (simulated)' if name == 'demo' else name}: {self.series}")
        counts = map(len, (self.train, self.val, self.test))
        say("windows: {:,} training, {:,} validation, {:,} test".format(*counts))

    def counter(self, count: int) -> Any:
        return counter(count, self.device, self.flags.get("compile", False))

    def begin_anew(
        self, files: list[Path], kind: str, args: Any, cfg: Any, task: Task, **more: Any
    ) -> Settings:
        """Store a new run's settings, so that it can be resumed. Then older files can go."""
        config = {name: x for name, x in asdict(args).items() if name not in names(RunArgs)}
        config |= {"seed": args.seed, "dtype": self.dtype, "family": "paper"}
        saved = more | self.as_called()
        saved |= {
            "format": FORMAT,
            "kind": kind,
            "trainer": "script",
            "code": code_version(),
            "preset": self.preset,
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
