"""Stage 2: train a predictor on the frozen encoders, and score it. Or use one: --predict."""
# This is the general trainer's stage 2, for any predictor. forecast.py has the paper's, in full.

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal

import torch
from torch import Tensor, nn

import forecast as script
from data import DataArgs, Timeline, calendar, say, score
from extras.trainer import results, seams
from extras.trainer.cache import Cache, ScriptsStore
from extras.trainer.console import _about_the_trainer, announce
from extras.trainer.flags import overlaid, parse, peek
from extras.trainer.idle import forecasting_reasons, note_idle, note_unused
from extras.trainer.job import Job, inspect_data
from extras.trainer.locks import lock
from extras.trainer.machine import Machine, Run
from extras.trainer.namesakes import _only_ours, _set_aside, _taken
from extras.trainer.optimizer import Schedule
from extras.trainer.pretrained import load_encoders
from extras.trainer.record import Record
from extras.trainer.sources import DataConfig
from extras.trainer.stage1 import Mask, PaperEncoder, encoder_class, restore_encoder
from harness import checks
from harness.arguments import HELP, Settings, build, layered, names
from harness.devices import by_first
from harness.resuming import check_evaluation, find_run
from harness.runs import run_folder
from model import Batch, Forecaster, GWNet, Task

# ---- Settings: each field is a flag. A preset overrides its default, and a flag overrides both ---


@dataclass
class Forecasting:
    model: str = "gwnet"  # gwnet, stid, staeformer, dcrnn, mtgnn, step, lags, or my_file.py:MyNet
    encoders: tuple[Literal[Mask, "none"], ...] = ("temporal", "spatial")  # those that are added
    name: str = ""  # results go to RUN/NAME; else the model and its encoders
    keep: int = 1  # T', the last patches kept of each representation, if it has so many
    mlp_width: int = 512  # inside the MLPs of eq. 7
    curriculum: int = 0  # the loss covers one more horizon step every so many epochs; 0: all
    warm_epochs: int = 0  # epochs on all steps before the curriculum starts
    history: int = 0  # set in stage 1; here only checked against the encoders
    mask_ratio: float = 0.0  # set in stage 1; here only checked against the encoders
    predict: str = ""  # train nothing: forecast what follows --data, by a best.pt or by simulated
    to: str = "forecast.csv"  # where --predict writes
    score: str = ""  # train nothing: score a best.pt, or simulated, on the test split of --data
    level: float = 0.0  # with --predict or --score: an interval that holds so many percent
    dark: float = 0.0  # with --score: withhold the latest readings of this share of the sensors
    finetune: bool = False  # train the encoders too: slow, since nothing can be cached
    pairs: int = 0  # train on at most this many (window, sensor) pairs; 0: on all
    stride: int = 1  # train on every so-manieth window: neighbours are much alike
    mix_hours: bool = False  # a batch takes one window from each part of the day
    pretrained: str = ""  # take the paper's encoders from this other run's folder, of any network
    val_stride: int = 1  # validate on every so-manieth window
    eval_only: bool = False  # train nothing: score best.pt anew


# An entry applies if the preset, the model and the data are all that its name says.
_BRIEFLY: Settings = dict(batch=8, lr=5e-3, clip=3.0, anneal=True, mlp_width=128)
_LIKE_GRAPH_WAVENET = {name: x for name, x in script.RECIPES["full"].items() if name != "dropout"}
STAGE_PRESETS: dict[str, Settings] = {
    "small": _BRIEFLY | dict(epochs=3, steps=350),
    "long": _BRIEFLY | dict(epochs=20, steps=1000),
    "full": _LIKE_GRAPH_WAVENET | dict(epochs=20, stride=1),
}
for _name, _recipe in script.RECIPES.items():  # Graph WaveNet's are forecast.py's
    _preset, *_data = _name.split()
    STAGE_PRESETS[" ".join([_preset, "gwnet", *_data])] = _recipe


def predictor_class(settings: Settings) -> Any:
    name = settings.get("model", "gwnet")
    departs = settings.keys() & {"embeddings", "predict_change", "graph_limit"}
    if name == "gwnet" and not departs:
        return GWNet
    return seams.extra("predictors", f"--model {name}").find(name)


def _our_settings(settings: Settings, kind: Any) -> Settings:
    """Without those that a predictor of this `kind` has under a name of ours."""
    ours = _only_ours(settings, _taken(kind.Config, Forecasting, Schedule))
    if settings.keys() >= {"score", "dark", "finetune"}:  # 5efd167 stored one --finetune for both
        ours.setdefault("finetune", settings["finetune"])
    return ours


# ---- From windows to forecasts -------------------------------------------------------------------


def frozen(encoder: nn.Module) -> bool:
    return not any(weight.requires_grad for weight in encoder.parameters())


class System:
    """The encoders and the forecaster that reads them, built from what a checkpoint holds."""

    def __init__(self, saved: Settings, machine: Machine) -> None:
        self.machine = machine
        kind = predictor_class(saved["config"])
        self.stage = stage = build(Forecasting, _our_settings(saved["config"], kind))
        self.cache: Any = None  # an encoder's name and windows → (B, N, T'·D)
        self.encoders = {}
        join: Any = Forecaster
        for name, stored in saved["encoders"].items():
            encoder = restore_encoder(stored, name).to(machine.device)
            self.encoders[name] = encoder.requires_grad_(stage.finetune)
            join = encoder.Forecaster or join

        shapes = {name: encoder.shape for name, encoder in self.encoders.items()}
        self.task = replace(Task(**saved["task"]), encoders=shapes)
        predictor = kind(self.task, build(kind.Config, saved["config"]))
        self.model: Any = join(predictor, self.task, stage.keep, stage.mlp_width)
        # An encoder that is not frozen becomes part of the model: it is trained and saved with it.
        tuned = {name: encoder for name, encoder in self.encoders.items() if not frozen(encoder)}
        self.model.tuned = nn.ModuleDict(tuned)
        self.model.to(machine.device)
        if "weights" in saved:
            self.model.load_state_dict(saved["weights"])
        self.piece = machine.fitting(predictor.footprint * self.task.sensors)  # windows at once

    def encode(self, name: str, timeline: Timeline, now: Tensor, keep: int) -> Tensor:
        """(B,) → (B, N, keep, D); 0 keeps all patches."""
        encoder = self.encoders[name]
        with torch.set_grad_enabled(torch.is_grad_enabled() and not frozen(encoder)):
            return encoder.encode(timeline, timeline.send(now), keep, self.machine)

    def represent(self, name: str, timeline: Timeline, now: Tensor) -> Tensor:
        """(B,) → (B, N, T'·D), rounded as in the cache unless gradients must pass."""
        found = self.encode(name, timeline, now, self.stage.keep).flatten(2)
        return found if found.requires_grad else found.to(self.encoders[name].stored_as)

    def build_cache(self, setup: Job) -> None:
        """A frozen encoder says the same in every epoch: ask it once, and keep the answers."""
        timeline = setup.timeline
        bounded = setup.run.memory or self.stage.pairs  # the script's store heeds neither
        caches: dict[str, Cache | ScriptsStore] = {}
        for name, encoder in self.encoders.items():
            if frozen(encoder) and type(encoder) is PaperEncoder and not bounded:
                caches[name] = ScriptsStore(name, encoder, setup, self.stage)
            elif frozen(encoder):
                compute = partial(self.represent, name, timeline)
                caches[name] = Cache(name, encoder, compute, self.piece, setup, self.stage)

        def read(name: str, now: Tensor) -> Tensor:
            if name in caches and frozen(self.encoders[name]) and caches[name].holds(now):
                return timeline.send(caches[name].read(now))
            return self.represent(name, timeline, now)

        self.cache = read

    def batch(self, timeline: Timeline, windows: Tensor) -> Batch:
        read = self.cache or (lambda name, now: self.represent(name, timeline, now))
        batch = script.get_batch(timeline, self.task, script.Windows(windows, {}), slice(None))
        return batch._replace(
            representations={name: read(name, windows).float() for name in self.encoders},
            encode=partial(self.encode, timeline=timeline, now=windows, keep=0),
        )

    def forecasts(self, timeline: Timeline, windows: Tensor, label: str) -> Iterator[Tensor]:
        """Piece by piece, in order: the forecasts stacked on their targets, (2, B, H, N)."""

        def compute(now: Tensor) -> Tensor:
            target = timeline.future(timeline.send(now), self.task.horizon).mT
            return torch.stack([self.model(self.batch(timeline, now)), target])

        self.model.eval()
        self.machine.agree_on(self.model.buffers())  # each process has its own batch norm
        return self.machine.share(compute, windows, self.piece, label)


# ---- The loop ------------------------------------------------------------------------------------


def covered_steps(stage: Forecasting, epoch: int, horizon: int) -> int:
    """The curriculum: at first, the loss covers only the first steps of the horizon."""
    since = epoch - stage.warm_epochs
    if not stage.curriculum or since <= 0:
        return horizon
    return min(math.ceil(since / stage.curriculum), horizon)


def train_forecaster(system: System, job: Job, record: Record) -> None:
    model = system.model
    machine = job.machine
    timeline = job.timeline
    schedule = record.schedule
    optimizer = record.optimizer
    net = machine.compiled(model)
    size, steps = job.batches(schedule)
    train = job.train[:: system.stage.stride]
    time_of_day = torch.from_numpy(calendar(job.series)[2])[train, 0]
    drawing = build(script.ForecastArgs, vars(system.stage) | {"batch": size})
    for epoch, generator in record.epochs(steps):
        covered = covered_steps(system.stage, epoch, system.task.horizon)
        batches = train[script.draw_batches(time_of_day, steps, drawing, generator)]
        for step in record.epoch_steps():
            optimizer.set_rate(schedule.rate(step, steps))
            windows = batches[step % steps]
            targets = timeline.future(timeline.send(windows), system.task.horizon).mT  # (B, H, N)
            known = (~targets[:, :covered].isnan()).sum((1, 2))
            # One piece a process, unless --accumulate asks for more: batch norm reads a piece.
            for (now, target), share in machine.pieces((windows, targets), known):
                with machine.autocast():
                    batch = system.batch(timeline, now)
                    batch = batch._replace(target=target, epoch=epoch, step=machine.counter(step))
                    prediction = net(batch)
                loss = model.predictor.loss(prediction[:, :covered], target[:, :covered], batch)
                optimizer.scale(loss * share).backward()
                record.add(loss * share)
            machine.sum_gradients(model)
            optimizer.unscale()
            if schedule.clip:
                nn.utils.clip_grad_norm_(model.parameters(), schedule.clip)
            optimizer.step()
        scores = score(system.forecasts(timeline, job.val, "validating"))
        record.end_epoch({f"val_{name}": scores[name] for name in ("mae", "rmse", "mape")})
        early = f"; poor for now, since the curriculum trains only the first {covered} steps"
        say(record.last_epoch() + (early if covered < system.task.horizon else ""))


# ---- The command ---------------------------------------------------------------------------------


def preset_settings(job: Job, model: str, encoders: Settings) -> Settings:
    """What the preset sets: for the stage, then for the predictor, then for the encoders."""
    words = job.run.preset, model, job.data.data
    settings = layered(STAGE_PRESETS | seams.forecasting_presets(job.run.preset), *words)
    kind = predictor_class(settings | job.flags)
    taken = _taken(kind.Config, Forecasting, Schedule)
    sizes = "small" if job.run.preset == "long" else ""  # for a predictor without a `long`
    settings = _set_aside(settings, taken)
    if job.run.preset == "full":  # its published form and size, without its schedule
        published = layered(kind.presets, "paper", *words[1:])
        settings |= {name: published[name] for name in names(kind.Config) & published.keys()}
    settings |= layered(kind.presets, sizes, *words)
    for name, saved in encoders.items():
        presets = encoder_class(name, saved["config"]).forecasting
        settings |= _set_aside(layered(presets, *words), taken)
    return settings


def _serving(name: str) -> list[Any]:
    """A class of the flags of --predict and --score, if extras/ is there."""
    return [getattr(seams.extra("serve.flags", ""), name)] if seams.EXTRAS.is_dir() else []


def _parse(argv: Sequence[str] | None, model: str, reason: str) -> tuple[Settings, Settings]:
    """The flags that the user gave; and apart, the predictor's that are named like ours."""
    kind = predictor_class({"model": model})
    ours = [DataConfig, Run, Forecasting, Schedule]
    taken = _taken(kind.Config, *ours, *(_serving("Serving") if ":" in model else []))
    classes = [DataConfig, Run, Forecasting, kind.Config, Schedule, script.ForecastArgs]
    if any(peek(argv, name, "") for name in {"predict", "score"} - taken):
        classes = _serving("Spans") + classes  # the first class that has a flag gives its type

    def more() -> list[Any]:
        return seams.predictor_flags(model) + _serving("Serving")

    presets = {name: _set_aside(entry, taken) for name, entry in STAGE_PRESETS.items()}
    owners = dict.fromkeys(taken, kind.Config)
    shown = names(DataArgs, script.ForecastArgs, GWNet.Config) if reason == HELP else ()
    flags = parse(argv, __doc__, classes, overlaid(presets, kind.presets), more, owners, shown)
    return _only_ours(flags, taken), {name: flags[name] for name in flags if name in taken}


def _evaluate(saved: Settings, job: Job) -> None:
    """--eval-only: score a best.pt anew, and write nothing."""
    conditions = {name: job.conditions()[name] for name in ("fingerprint", "windows")}
    check_evaluation(saved, job.flags, conditions)
    model = job.flags.get("model", "gwnet")  # a user's predictor may have moved
    system = System(saved | {"config": saved["config"] | {"model": model}}, job.machine)
    scores = score(system.forecasts(job.timeline, job.test, "testing"))
    script.report({"test": scores}, job.timeline, job.test, job.data)


def forecast(argv: Sequence[str] | None = None, reason: str = "this call") -> None:
    """`reason` is why forecast.py handed the command over."""
    model = peek(argv, "model", "gwnet")  # it decides which flags there are
    flags, namesakes = _parse(argv, model, reason)
    if namesakes:  # forecast.py has read them as ours
        reason = f"--model {model}"
    if flags.get("inspect"):
        note_unused(namesakes, (), "--inspect trains nothing")
        return inspect_data(flags)
    if "predict" in flags or "score" in flags:
        note_unused(namesakes, (), "the model keeps the settings of its training")
        return seams.extra("serve.command", "using a trained model").run(flags)

    flags, own = by_first(lambda: find_run(flags, "forecaster"))
    model = flags.get("model", model)
    job = Job(flags, follow=Path(flags.get("pretrained") or run_folder(flags)), own=own)
    if flags.get("eval_only"):
        note_unused(namesakes, (), "the model keeps the settings of its training")
        return _evaluate(own, job)
    encoders = load_encoders(build(Forecasting, flags).encoders, job)
    files = results.files(job, model, encoders)
    stored = job.resumed(files[1], "forecaster", namesakes)
    settings = (stored or preset_settings(job, model, encoders)) | flags | namesakes
    kind = predictor_class(settings)
    stage = build(Forecasting, _our_settings(settings, kind))
    schedule = build(Schedule, _our_settings(settings, kind))
    checks.check_epochs(schedule.epochs)
    cfg = build(kind.Config, settings)
    task = Task(**job.facts(int(job.train[-1])))  # the steps that training inputs cover
    header = results.header(job, stage, cfg, task, encoders)
    torch.manual_seed(job.run.seed)
    system = System(header, job.machine)
    announce("predictor", system.model.predictor)

    with lock(files[0]):
        record = Record(system.model, schedule, job, header, files)
        note_idle(flags, forecasting_reasons(job, record, system, cfg))
        note_idle(namesakes, getattr(cfg, "idle", dict)())
        both = SimpleNamespace(**vars(stage), **vars(schedule))
        checks.announce_stage_2(both, encoders, job.run.preset, len(job.train), task.horizon)
        models = [system.model.predictor, *system.encoders.values()]
        about = _about_the_trainer("forecast.py", reason, models)
        say(about)
        if not results.complete(record):
            job.val = job.val[:: stage.val_stride]
            job.thin(stage.pairs)
            system.model.predictor.prepare(job.timeline.values[: task.train_steps])
            system.build_cache(job)
            train_forecaster(system, job, record)
            results.finish(system, job, record)
    results.show(record, job)
    say(about)
