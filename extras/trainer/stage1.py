"""Stage 1: train encoders on the long history. Each is written to RUN/<mask>.pt."""
# This is the general trainer's stage 1, for any encoder. pretrain.py has the paper's, in full.

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Generator, Tensor, nn

import pretrain as script
from data import DAY, WORLD, DataArgs, Timeline, say
from extras.trainer import seams
from extras.trainer.checkpoints import family_of, load_if_there
from extras.trainer.console import _about_the_trainer, announce
from extras.trainer.flags import parse
from extras.trainer.idle import idle_reasons, note_idle
from extras.trainer.job import Job, inspect_data
from extras.trainer.locks import lock
from extras.trainer.machine import Machine, Run
from extras.trainer.optimizer import Schedule
from extras.trainer.pretrained import Pretrained
from extras.trainer.record import Record
from extras.trainer.sources import DataConfig
from extras.trainer.validation import mean_errors
from harness.arguments import HELP, Settings, build, layered, names
from harness.devices import by_first, from_all
from harness.resuming import find_run
from harness.runs import load_checkpoint
from model import MaskedAutoencoder, Task

# ---- Settings: each field is a flag. A preset overrides its default, and a flag overrides both ---

Mask = Literal[
    "temporal", "spatial", "mixed", "tsformer"
]  # the last two: extras/encoders/variants.py


@dataclass
class Pretraining:
    masks: tuple[Mask, ...] = ("temporal", "spatial")  # the autoencoders to train
    weeks: int = 0  # of history, in place of --history
    tokens: int = 0  # a step takes about this many, in rows drawn at random; 0: --batch windows
    whole_histories: bool = False  # leave out the early windows, which lack part of their history


# ---- What both stages ask of an encoder, and the paper's answer ----------------------------------


class Encoder(nn.Module):
    """Built as Encoder(mask, cfg, task). It gives a loss in stage 1, a representation in stage 2.

    A window makes `breadth` rows that never mix, each of `length` tokens.
    Every encoder has `settle`, `draw`, `forward`, `errors` and `encode`, as PaperEncoder shows.
    """

    Config: Any  # a dataclass, whose fields are flags
    family: str  # its name in a checkpoint
    presets: dict  # what each preset sets in stage 1
    forecasting: dict = {}  # and in stage 2
    Forecaster: Any = None  # how it joins a predictor, if not as model.Forecaster has it
    stored_as = torch.float16  # in the cache
    scores = ("mae", "restored", "trivial")  # the names of what `errors` gives

    breadth: int
    length: int
    footprint: int  # the numbers in a row's largest activation
    reach: int  # how many steps back it reads
    shape: tuple[int, int]  # (P, D) of a sensor's whole representation

    def prepare(self, job: Job) -> None:
        """Called once, before its first epoch."""


class PaperEncoder(MaskedAutoencoder, Encoder):
    """model.py's autoencoder, fed from a timeline. A row is one of its sequences."""

    @dataclass
    class Config(script.ModelArgs):
        pass

    family = "paper"
    written_as: type = MaskedAutoencoder
    presets = script.RECIPES

    def __init__(self, mask: str, cfg: Config, task: Task) -> None:
        super().__init__(mask, cfg)
        patches = cfg.history // cfg.patch_len
        self.task = task
        self.reach = cfg.history
        self.shape = patches, cfg.dim
        self.breadth = patches if self.spatial else task.sensors
        self.length = task.sensors if self.spatial else patches
        self.footprint = self.length * cfg.expand * cfg.dim

    @staticmethod
    def settle(cfg: Any, weeks: int, task: Task, job: Job) -> Any:
        if weeks and "history" not in job.flags:
            cfg = replace(cfg, history=weeks * (7 * DAY // (task.interval or 300)))
        return script.settle_history(cfg, job.flags, task, job.data)

    def cut_out(self, timeline: Timeline, now: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One row of each window's history, scaled, and its corner in the whole grid."""
        history, corner = script.cut_out(self, timeline, now, rows)
        return (history - self.task.mean) / self.task.std, corner

    def draw(self, timeline: Timeline, now: Tensor, rows: Tensor, generator: Generator) -> Any:
        """The arguments of `forward`, and each row's weight in the loss: its known targets."""
        history, corner = self.cut_out(timeline, now, rows)
        visible, hidden = map(timeline.send, self.random_mask(self.length, generator))
        known = ~self.to_sequences(self.patchify(history))[:, hidden].isnan()
        return (history, corner, (visible, hidden)), known.sum((1, 2))

    def forward(self, *inputs: Any, **named: Any) -> Tensor:
        return super().forward(*inputs, **named) * self.task.std  # original units, as published

    def errors(self, inputs: tuple, weights: Tensor) -> Tensor:
        """For each of `scores`, the summed error and its count. Trivial is the visible mean."""
        history, _, (visible, hidden) = inputs
        patches = self.to_sequences(self.patchify(history))
        guess = patches[:, visible].nanmean((1, 2), keepdim=True).nan_to_num()
        misses = (patches[:, hidden] - guess).abs()
        trivial = misses.nansum() * self.task.std
        count = weights.sum()
        restored = self(*inputs) * count
        return torch.stack([restored, count, restored, count, trivial, count]).view(3, 2)

    def encode(self, timeline: Timeline, now: Tensor, keep: int, machine: Machine) -> Tensor:
        """(B,) → (B, N, T', D), for T' = `keep` patches, or all if that is 0."""

        def compute(now: Tensor, rows: Tensor) -> Tensor:
            history, corner = self.cut_out(timeline, now, rows)
            return self.represent(history, keep, corner)

        rows = torch.arange(self.breadth, device=now.device)
        if self.spatial:  # rows never mix, so only the kept patches need be read
            rows = rows[-keep:]
        pairs = torch.cartesian_prod(now, rows).unbind(1)
        encoded = machine.piecewise(compute, pairs, self.footprint)
        encoded = encoded.view(len(now), len(rows), -1, self.cfg.dim)
        return encoded.transpose(1, 2) if self.spatial else encoded


def encoder_class(mask: str, config: Settings) -> Any:
    family = family_of(config)
    if family == "paper" and mask in ("temporal", "spatial"):
        return PaperEncoder
    return seams.extra("encoders", f"the {family} {mask} encoder").find(mask, family)


def restore_encoder(saved: Settings, mask: str) -> Any:
    kind = encoder_class(mask, saved["config"])
    cfg = build(kind.Config, saved["config"])
    encoder = kind(mask, cfg, Task(**saved["task"]))
    encoder.load_state_dict(saved["weights"])
    return encoder.eval()


def load_pretrained(path: str | Path) -> Pretrained:
    """A stored encoder, whose `represent(readings)` maps (steps, N) to (N, T'·D)."""
    saved = load_checkpoint(Path(path), "encoder")
    return Pretrained(restore_encoder(saved, *saved["config"]["masks"]), saved)


# ---- The loop ------------------------------------------------------------------------------------


class Rows:
    """Draws the rows of a step.

    Rows never mix, so rows drawn at random give whole windows' gradient in expectation.
    That allows steps far smaller than a window, and with far more variety in each.
    """

    def __init__(
        self, encoder: Any, stage: Pretraining, schedule: Schedule, train: Tensor | None = None
    ) -> None:
        task = encoder.task
        first = encoder.reach if stage.whole_histories else task.input_len
        last = task.train_steps - task.horizon  # it ends before validation begins
        self.windows = torch.arange(min(first, last), last + 1)
        if train is not None:  # a fork's split may leave some out
            self.windows = self.windows[torch.isin(self.windows, train)]
        self.breadth = encoder.breadth
        self.at_random = stage.tokens > 0
        if self.at_random:
            size = stage.tokens // encoder.length
        else:
            size = schedule.batch * self.breadth
        self.size = max(size, WORLD)
        one_pass = math.ceil(len(self.windows) * self.breadth / self.size)
        self.steps = min(one_pass, schedule.steps or one_pass)

    def draw(self, generator: Generator) -> tuple[Tensor, Tensor]:
        """Each row's window, and its number within that window."""
        drawn = torch.randint(len(self.windows), (self.size,), generator=generator)
        now = self.windows[drawn]
        rows = torch.randint(self.breadth, (self.size,), generator=generator)
        if self.at_random:
            return now, rows
        places = torch.arange(self.size)  # as published: every row of a few windows
        return now[places // self.breadth], places % self.breadth


def train_encoder(encoder: Any, sampler: Rows, job: Job, record: Record) -> None:
    machine = job.machine
    schedule = record.schedule
    optimizer = record.optimizer
    net = machine.compiled(encoder)
    for _, generator in record.epochs(sampler.steps):
        for step in record.epoch_steps():
            optimizer.set_rate(schedule.rate(step, sampler.steps))
            now, rows = map(job.timeline.send, sampler.draw(generator))
            inputs, weights = encoder.draw(job.timeline, now, rows, generator)
            # Gradients add up over pieces that fit in memory, and over the processes.
            for piece, share in machine.pieces(inputs, weights, encoder.footprint):
                with machine.autocast():
                    loss = net(*piece) * share
                optimizer.scale(loss).backward()
                record.add(loss)
            machine.sum_gradients(encoder)
            optimizer.unscale()
            if schedule.clip:
                nn.utils.clip_grad_norm_(encoder.parameters(), schedule.clip)
            optimizer.step()
        validate = _validate_rows if record._from_an_older_release else validate_encoder
        record.end_epoch(validate(encoder, job))
        say(f"  {record.last_epoch()}")


def validate_encoder(encoder: Any, job: Job) -> Settings:
    """The paper's encoders get pretrain.py's puzzles, so that the two trainers' scores compare."""
    if not isinstance(encoder, PaperEncoder):
        return _validate_rows(encoder, job)
    timeline = job.timeline.scaled(encoder.task.mean, encoder.task.std)
    with job.machine.autocast():
        scores = script.restoration_errors(encoder, timeline, job.val, encoder.task.std)
    return from_all(scores)[0]


def _validate_rows(encoder: Any, job: Job) -> Settings:
    """The errors on rows that are spread evenly over the validation windows."""

    def errors(now: Tensor) -> Tensor:
        generator = Generator().manual_seed(int(now[0]))  # the same puzzles in every epoch
        rows = torch.randint(encoder.breadth, now.shape, generator=generator)
        now, rows = map(job.timeline.send, (now, rows))
        return encoder.errors(*encoder.draw(job.timeline, now, rows, generator))

    encoder.eval()
    return mean_errors(errors, encoder, job)


# ---- The command ---------------------------------------------------------------------------------

FLAGS = [DataConfig, Run, Pretraining, PaperEncoder.Config, Schedule, script.PretrainArgs]


def plan(mask: str, job: Job) -> tuple[Any, Rows, Record, dict[str, str]]:
    """Settle one encoder's settings, and build all that its training needs."""
    preset = job.run.preset
    files = job.encoder_files(mask)
    settings = job.resumed(files[1], "encoder") or _like_its_sibling(mask, job)
    if not settings:
        settings = {"family": seams.encoder_family(mask, preset, job.flags, names(*FLAGS))}
        settings |= layered(encoder_class(mask, settings).presets, preset, mask, job.data.data)
    settings |= job.flags

    kind = encoder_class(mask, settings)
    stage = build(Pretraining, settings | {"masks": (mask,)})
    schedule = build(Schedule, settings)
    before_validation = int(job.train[-1]) + 1 - job.data.input_len  # its inputs begin there
    task = Task(**job.facts(before_validation))
    cfg = kind.settle(build(kind.Config, settings), stage.weeks, task, job)
    torch.manual_seed(job.run.seed)
    encoder = kind(mask, cfg, task).to(job.machine.device)
    announce(f"{mask} encoder", encoder)

    sampler = Rows(encoder, stage, schedule, job.train)
    config = asdict(stage) | asdict(cfg) | {"family": kind.family}
    header: Settings = dict(kind="encoder", config=config, task=asdict(task))
    possible = ["temporal", "spatial"][: len(job.series.ids)]
    header["masks"] = list(job.flags.get("masks", possible))  # all that this command is to train
    record = Record(encoder, schedule, job, header, files)
    return encoder, sampler, record, idle_reasons(job, record, sampler.steps, cfg)


def _like_its_sibling(mask: str, job: Job) -> Settings:
    """Older releases stored nothing for a spatial encoder until the temporal one had ended."""
    own, sibling = (job.encoder_files(name)[1] for name in (mask, "temporal"))
    if not job.run.resume or mask != "spatial" or load_if_there(own, "encoder"):
        return {}
    last = load_if_there(sibling, "encoder")
    if last is None or "trainer" in last or last["config"]["fingerprint"] != job.fingerprint:
        return {}
    family = family_of(last["config"])
    if family == "portable":  # the two are unlike models, and the preset is the sibling's already
        return {}
    presets = encoder_class(mask, last["config"]).presets
    preset = last.get("preset") or ("quick" if last["config"].get("by_day") else "paper")
    own_settings = presets.get(f"{preset} spatial", {}) if family == "released" else {}
    return last["config"] | own_settings | {"family": family}


def _hiding(encoder: Any) -> str:
    if not isinstance(encoder, PaperEncoder):
        return ""
    _, hidden = encoder.random_mask(encoder.length, Generator())
    return f", hiding {len(hidden)} of {encoder.length}"


def pretrain(argv: Sequence[str] | None = None, reason: str = "this call") -> None:
    """`reason` is why pretrain.py handed the command over."""
    shown = names(DataArgs, script.PretrainArgs, script.ModelArgs) if reason == HELP else ()
    flags = parse(argv, __doc__, FLAGS, PaperEncoder.presets, seams.encoder_flags, shown=shown)
    if flags.get("inspect"):
        return inspect_data(flags)
    flags, own = by_first(lambda: find_run(flags, "encoder"))
    job = Job(flags, not flags.get("overwrite"), own=own, papers_dtype="float32")
    masks = job.possible("masks", build(Pretraining, flags).masks)
    with ExitStack() as locks:
        for mask in masks:
            locks.enter_context(lock(job.encoder_files(mask)[0]))
        plans = [plan(mask, job) for mask in masks]  # all are checked before any is trained
        note_idle(flags, *(reasons for *_, reasons in plans))
        about = _about_the_trainer("pretrain.py", reason, [encoder for encoder, *_ in plans])
        say(about)
        for _, _, record, _ in plans:
            if not record.log:
                record.start_anew()
        for encoder, sampler, record, _ in plans:
            say(
                f"training {record.best_file}, on {encoder.reach} steps of history{_hiding(encoder)}"
            )
            if not record.log:
                encoder.prepare(job)
            with job.machine._in_pieces():
                train_encoder(encoder, sampler, job, record)
            say(f"  {record.best_file} is {record.best_epoch()}")
        say(about)
