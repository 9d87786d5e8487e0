"""The encoder of format 1, with its departures from the paper. Nothing new builds on it.

It opens the runs that were stored with it, and a flag that only it has selects it.
With every departure off, it is the paper's autoencoder; model.py has that in a form to be read.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Generator, Tensor, nn

from data import BENCHMARKS, DAY, Timeline, UserError, fill, say
from extras.compat.layers import Layer
from extras.predictors.gwnet import Embeddings
from extras.trainer.job import Job
from extras.trainer.machine import Machine
from extras.trainer.stage1 import Encoder
from harness.arguments import Settings
from model import Task, masked_mae, position_encoding

# A preset overrides the dataclasses' defaults, an entry that names a mask overrides that, and a flag overrides all.
FAST: Settings = dict(
    weeks=4, by_day=True, relative=True, next_patch=8.0, embeddings=True, pre_norm=True, dropout=0.0
)
FAST |= dict(positions="learned", mask_ratio=0.1, dim=64, layers=2, heads=2, expand=2, tokens=5632)
FAST |= dict(optimizer="muon", lr=1e-2, weight_decay=0.05, beta2=0.95, anneal=True)
PRESETS: dict[str, Settings] = {
    "quick": FAST | dict(epochs=4, steps=200),
    "quick spatial": dict(days=1, tokens=1020),
    "cpu": FAST | dict(epochs=12, steps=400),
    "cpu spatial": dict(days=1, tokens=1020),
    "paper": dict(epochs=200, batch=4, beta2=0.95),
    "tsformer": dict(
        positions="learned", mask_ratio=0.75
    ),  # STEP's autoencoder, under every preset
    "paper tsformer": dict(
        epochs=100, batch=8, optimizer="adamw", lr=5e-4, clip=5.0, milestones=(50,)
    ),
}
_NOT_PORTABLE = (
    "pretrain.load_pretrained opens any encoder; "
    "pretrain.py --preset cpu --by-day (or --preset quick --by-day) trains an Autoencoder"
)


@dataclass
class EncoderConfig:
    history: int = 0  # T_long, in steps; 0: --weeks of them, or the paper's for a benchmark
    patch_len: int = 0  # L; 0: an hour of steps but at least 4, or 12 without an interval
    mask_ratio: float = 0.25  # r, the share that is hidden
    dim: int = 96  # D
    layers: int = 4  # of the encoder; the decoder has one
    heads: int = 4  # of attention
    expand: int = 4  # the feed-forward width, in multiples of D
    dropout: float = 0.1  # in the transformer layers
    positions: Literal["sinusoid", "learned"] = "sinusoid"  # eq. 1, or a vector for each patch
    pre_norm: bool = False  # departure: normalise before each sublayer
    embeddings: bool = False  # departure: learned sensor, hour and weekday vectors
    next_patch: float = 0.0  # departure: the weight of a second loss, on the next H steps
    by_day: bool = False  # departure: a patch is this window's T + H steps on an earlier day
    days: int = 7  # with --by-day: so many of the latest days; then only whole weeks back
    relative: bool = False  # departure: read patches against the latest one (needs --next-patch)

    def __post_init__(self) -> None:
        if not 0 < self.mask_ratio < 1:
            raise ValueError(f"--mask-ratio {self.mask_ratio} must lie strictly between 0 and 1")
        if self.dim % 4 or self.dim % self.heads:
            raise ValueError(
                f"--dim {self.dim} must be a multiple of 4 and of --heads {self.heads}"
            )
        if self.relative and not self.next_patch:
            raise ValueError(
                "--relative needs --next-patch, which never hides the latest patch: add --no-relative"
            )

    def idle(self) -> dict[str, str]:
        if self.by_day:
            return {"patch_len": "with --by-day a patch is one window's T + H steps"}
        return {"days": "only --by-day reads it"}


class History(NamedTuple):  # some sensors and some patches of B windows' long histories
    values: Tensor  # (B, N, P, L) original units, NaN if missing
    sensors: Tensor  # (B, N) which sensors
    patches: Tensor  # (B, P) which patches
    clock: Tensor  # (B, 2) time-of-day slot and weekday of the last step


def patch_offsets(cfg: EncoderConfig, task: Task) -> Tensor:
    """The steps that make up each patch, counted from the first step of the future: (P, L). From 0 on is unknown."""
    if not cfg.by_day:
        return torch.arange(-cfg.history, 0).view(-1, cfg.patch_len)
    # What happened next at this time on earlier days says most: take the latest days, then whole weeks back.
    days = range(cfg.history * task.interval // 86400, -1, -1)
    lags = torch.tensor(
        [round(day * 86400 / task.interval) for day in days if day < cfg.days or day % 7 == 0]
    )
    offsets = torch.arange(-task.input_len, task.horizon) - lags[:, None]
    return offsets.masked_fill(offsets < -cfg.history, 0)


class Transformer(nn.Module):
    def __init__(self, cfg: EncoderConfig, depth: int) -> None:
        super().__init__()
        sizes = cfg.dim, cfg.heads, cfg.expand * cfg.dim
        self.layers = nn.ModuleList(Layer(*sizes, cfg.dropout, cfg.pre_norm) for _ in range(depth))
        self.scale, self.norm = 1 if cfg.pre_norm else math.sqrt(cfg.dim), nn.LayerNorm(cfg.dim)

    def forward(self, x: Tensor, keep: int = 0) -> Tensor:
        x = x * self.scale
        for layer in self.layers:
            x = layer(x, keep if layer is self.layers[-1] else 0)
        return self.norm(x)


class Autoencoder(nn.Module):
    """The temporal or the spatial masked autoencoder. They differ in what a row of tokens is: see `rows`."""

    def __init__(self, mask: str, cfg: EncoderConfig, task: Task) -> None:
        super().__init__()
        if not (cfg.patch_len or cfg.by_day):
            cause = "these settings have no patch length: they are a portable encoder's"
            raise UserError(f"{cause}, or fit_history has not settled them. {_NOT_PORTABLE}")
        self.mask, self.cfg, self.task, self.spatial = mask, cfg, task, mask == "spatial"
        self.offsets = nn.Buffer(patch_offsets(cfg, task), persistent=False)
        patches, values = self.offsets.shape
        self.stacked = (
            self.spatial and cfg.by_day
        )  # then a sensor's few patches make one token together
        self.tokens = 1 if self.stacked else patches  # of each sensor
        # A window makes `breadth` rows, each of `length` tokens.
        self.breadth, self.length = (
            (self.tokens, task.sensors) if self.spatial else (task.sensors, self.tokens)
        )
        self.footprint = (
            self.length * cfg.expand * cfg.dim
        )  # the numbers in a row's largest activation
        self.patch_embedding = nn.Linear(
            (values + 3 * cfg.relative) * patches // self.tokens, cfg.dim
        )
        self.embeddings = Embeddings(task, cfg.dim) if cfg.embeddings else None
        learned = cfg.positions == "learned"
        self.positions = (
            nn.Parameter(torch.empty(patches, cfg.dim).uniform_(-0.02, 0.02)) if learned else None
        )
        self.encoder, self.decoder = Transformer(cfg, cfg.layers), Transformer(cfg, 1)
        self.bridge, self.output = nn.Linear(cfg.dim, cfg.dim), nn.Linear(cfg.dim, values)
        self.mask_token = nn.Parameter(nn.init.trunc_normal_(torch.empty(cfg.dim), std=0.02))
        self.next_output = nn.Linear(cfg.dim, task.horizon) if cfg.next_patch else None

    def load_state_dict(self, state_dict: Any, *more: Any, **named: Any) -> Any:
        if any(name.startswith("model.temporal.") for name in state_dict):
            raise UserError(f"these weights are a portable encoder's. {_NOT_PORTABLE}")
        return super().load_state_dict(state_dict, *more, **named)

    def _view(self, job: Job) -> Any:
        """What extras.plots draws of it."""
        from extras.compat.views import ReleasedView

        return ReleasedView(self, job)

    def rows(self, x: Tensor) -> Tensor:
        """(B, N, P, ·) → one sensor's patches (B·N, P, ·), or the sensors at one patch (B·P, N, ·). Rows never mix."""
        x = x[:, :, -1:] if self.stacked else x
        return (x.transpose(1, 2) if self.spatial else x).flatten(0, 1)

    def embed(self, history: History) -> tuple[Tensor, Tensor, Tensor]:
        """Rows of tokens, of their positions (both (rows, length, D)), and of the level that --relative takes out."""
        x = (history.values - self.task.mean) / self.task.std  # (B, N, P, L)
        level = torch.zeros_like(x[..., :1])
        if self.cfg.relative:
            past = (
                x[..., : self.task.input_len] if self.cfg.by_day else x
            )  # the part that the latest patch has too
            level = level + fill(past[:, :, -1:])[..., -1:]  # the last reading
            # How like the present was that time? On a log scale, so that a close match stands out.
            distance = (past - past[:, :, -1:]).abs().nanmean(-1, keepdim=True).nan_to_num(1)
            known = (~x.isnan()).float().mean(-1, keepdim=True)
            x = torch.cat(
                [3 * (x - level), level, (distance + 0.02).log() / 2, known], -1
            )  # each scaled to about 1
        tokens = self.patch_embedding(
            (x.flatten(2)[:, :, None] if self.stacked else x).nan_to_num()
        )  # (B, N, P, D)
        if self.positions is None:
            position = position_encoding(history.patches, history.sensors, self.cfg.dim)
        else:
            position = F.embedding(history.patches, self.positions)[:, None].expand(
                -1, tokens.shape[1], -1, -1
            )
        if self.embeddings is not None:
            position = position + self.embeddings(history.sensors, history.clock)[:, :, None]
        return self.rows(tokens), self.rows(position).to(tokens.dtype), self.rows(level)

    def hide(self, rows: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Split the attended axis into visible and hidden positions (eq. 2): indices (rows, ·, 1), on the CPU."""
        count = min(
            max(int(self.cfg.mask_ratio * self.length), 1), self.length - 1
        )  # something of each kind
        draws = (
            rows if self.mask == "mixed" else 1
        )  # one draw for the whole other axis: that is the decoupling
        noise = torch.rand(draws, self.length, generator=generator)
        if self.cfg.next_patch and not self.spatial:
            noise[:, -1] = (
                2  # the latest patch, which speaks for the future, is visible and comes last
            )
        order = noise.argsort().expand(rows, -1)[..., None]
        return order[:, count:], order[:, :count]

    def decode(self, encoded: Tensor, position: Tensor, visible: Tensor, hidden: Tensor) -> Tensor:
        """Put the mask token in each hidden place and restore the patches there (eq. 4): (rows, hidden, L)."""
        shown = self.bridge(encoded)
        if self.positions is None:  # as in the authors' code; STEP's does without
            shown = shown + position.take_along_dim(visible, 1)
        blanks = self.mask_token.to(shown.dtype) + position.take_along_dim(hidden, 1)
        return self.output(self.decoder(torch.cat([shown, blanks], 1), keep=hidden.shape[1]))

    def forward(self, history: History, visible: Tensor, hidden: Tensor) -> list[Tensor]:
        """Pre-training. In original units: the hidden patches and, with --next-patch, the steps after the history."""
        tokens, position, level = self.embed(history)
        encoded = self.encoder(
            (tokens + position).take_along_dim(visible, 1)
        )  # eq. 3: hidden tokens never enter
        outputs = [self.decode(encoded, position, visible, hidden).float()]
        if (
            self.next_output is not None
        ):  # asked of each sensor's latest token, which is what stage 2 will read
            ahead = self.next_output(encoded).float() / 3 + level.take_along_dim(
                visible, 1
            )  # undoes --relative
            outputs.append(ahead if self.spatial else ahead[:, -1:])
        return [output * self.task.std + self.task.mean for output in outputs]

    def represent(self, history: History, keep: int, room: int) -> Tensor:
        """Stage 2: encode with nothing hidden, and keep the last T' patches: (B, N, T', D)."""
        tokens, position, _ = self.embed(history)
        pieces = (tokens + position).split(
            max(room // self.footprint, 1)
        )  # a CPU is fastest on what fits its cache
        encoded = torch.cat([self.encoder(piece, 0 if self.spatial else keep) for piece in pieces])
        encoded = encoded.unflatten(0, (len(history.values), -1))
        return encoded.transpose(1, 2)[:, :, -keep:] if self.spatial else encoded


def fit_history(cfg: EncoderConfig, weeks: int, task: Task, data: str) -> EncoderConfig:
    """Settle the patch length and the history, from the interval and from how much data there is."""
    interval = task.interval or 300
    patch, by_day = cfg.patch_len or max(3600 // interval, 4), cfg.by_day and task.interval > 0
    usual = BENCHMARKS[data].history if data in BENCHMARKS else max(7 * DAY // interval, 28 * patch)
    history = cfg.history or (weeks * 7 * DAY // interval or usual) + by_day * task.input_len
    if history > (
        limit := task.train_steps * 4 // 5
    ):  # some windows must have all of it behind them
        if cfg.history:
            raise UserError(
                f"--history {history} is too long for this data: take at most {limit}, 4/5 of training"
            )
        say(
            f"note: the history is shortened from {history} steps, since this data allows at most {limit}"
        )
        history = limit
    by_day = by_day and history * interval >= DAY
    if cfg.by_day and not by_day:
        say(
            "note: --by-day needs an interval and a day of history: taking consecutive patches instead"
        )
        history = cfg.history or min(history, 28 * patch)
    if not by_day and (history < 2 * patch or cfg.history % patch):
        raise UserError(
            f"a history of {history} steps is not 2 or more patches of {patch}: set --history, --patch-len"
        )
    return replace(
        cfg, history=history if by_day else history // patch * patch, patch_len=patch, by_day=by_day
    )


def gather(
    model: Autoencoder, timeline: Timeline, now: Tensor, rows: Tensor | None = None, last: int = 0
) -> History:
    """Read windows' histories: whole, or the `last` patches, or one row each (a sensor, or a patch if spatial)."""
    sensors, patches = (
        timeline.sensors[None],
        torch.arange(len(model.offsets), device=now.device)[None, -last:],
    )
    if rows is not None and not model.stacked:
        sensors, patches = (sensors, rows[:, None]) if model.spatial else (rows[:, None], patches)
    sensors, patches = sensors.expand(len(now), -1), patches.expand(len(now), -1)
    return History(
        timeline.past(now, model.offsets[patches], sensors),
        sensors,
        patches,
        timeline.clock[now - 1],
    )


def puzzle(
    model: Autoencoder, timeline: Timeline, now: Tensor, rows: Tensor, generator: torch.Generator
) -> Any:
    """One row of each window, its visible and hidden positions, and the answers to the model's outputs."""
    now, rows, visible, hidden = (
        timeline.send(index) for index in (now, rows, *model.hide(len(now), generator))
    )
    history = gather(model, timeline, now, rows)
    return history, visible, hidden, answers_to(model, timeline, now, history, visible, hidden)


def answers_to(
    model: Autoencoder,
    timeline: Timeline,
    now: Tensor,
    history: History,
    visible: Tensor,
    hidden: Tensor,
) -> list[Tensor]:
    answers = [model.rows(history.values).take_along_dim(hidden, 1)]
    if model.cfg.next_patch:
        future = timeline.future(now, model.task.horizon, history.sensors)
        answers.append(future.take_along_dim(visible, 1) if model.spatial else future)
    return answers


class ReleasedEncoder(Autoencoder, Encoder):
    """The same weights, behind the interface that the stages use."""

    Config = EncoderConfig
    family = "released"
    presets = {"small": PRESETS["quick"], "small spatial": PRESETS["quick spatial"]}
    presets |= {"long": PRESETS["cpu"], "long spatial": PRESETS["cpu spatial"]}
    presets |= {"full": PRESETS["cpu"], "full spatial": PRESETS["cpu spatial"]} | PRESETS

    def __init__(self, mask: str, cfg: EncoderConfig, task: Task) -> None:
        super().__init__(mask, cfg, task)
        self.reach = cfg.history
        self.shape = self.tokens, cfg.dim

    @staticmethod
    def settle(cfg: EncoderConfig, weeks: int, task: Task, job: Job) -> EncoderConfig:
        if "weeks" in job.flags and "history" not in job.flags:  # a resumed run has stored one
            cfg = replace(cfg, history=0)
        return fit_history(cfg, weeks, task, job.data.data)

    def draw(self, timeline: Timeline, now: Tensor, rows: Tensor, generator: Generator) -> Any:
        visible, hidden = map(timeline.send, self.hide(len(now), generator))
        history = gather(self, timeline, now, rows)
        answers = answers_to(self, timeline, now, history, visible, hidden)
        # Each loss has its own count of known targets, so every piece is told both, for a row.
        counts = tuple((~answer.isnan()).sum().clamp(min=1) / len(now) for answer in answers)
        return (*history, visible, hidden, *answers, counts), torch.ones_like(now)

    def outputs(self, inputs: tuple) -> tuple[list[Tensor], tuple[Tensor, ...]]:
        """What the autoencoder makes of what `draw` gave, and the right answers."""
        values, sensors, patches, clock, visible, hidden, *answers, _ = inputs
        history = History(values, sensors, patches, clock)
        return self._restore(history, visible, hidden), tuple(answers)

    def _restore(self, *inputs: Any) -> list[Tensor]:
        return Autoencoder.forward(self, *inputs)

    def forward(self, *inputs: Any) -> Any:
        if isinstance(inputs[0], History):  # a program that takes it for a plain Autoencoder
            return self._restore(*inputs)
        outputs, answers = self.outputs(inputs)
        rows = len(inputs[0])
        losses = [
            masked_mae(output, answer, output.new_ones(())) / (count * rows)
            for output, answer, count in zip(outputs, answers, inputs[-1], strict=True)
        ]
        return (losses[0] + self.cfg.next_patch * losses[-1]) / (1 + self.cfg.next_patch)

    def errors(self, inputs: tuple, weights: Tensor) -> Tensor:
        """On the future if there is such a loss; on the hidden patches; of the visible mean."""
        outputs, answers = self.outputs(inputs)
        shown = self.rows(inputs[0]).take_along_dim(inputs[4], 1)
        guess = shown.nanmean((1, 2), keepdim=True).nan_to_num(self.task.mean)
        pairs = (outputs[-1], answers[-1]), (outputs[0], answers[0]), (guess, answers[0])
        sums = [torch.stack([(x - y).abs().nansum(), (~y.isnan()).sum()]) for x, y in pairs]
        return torch.stack(sums)

    def encode(self, timeline: Timeline, now: Tensor, keep: int, machine: Machine) -> Tensor:
        last = keep if self.spatial and not self.stacked else 0  # it mixes no patches

        def compute(now: Tensor) -> Tensor:
            return self.represent(gather(self, timeline, now, last=last), keep, machine.room)

        return machine.piecewise(compute, (now,), self.offsets.numel() * self.task.sensors)
