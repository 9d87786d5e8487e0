"""A user's own encoder: any module with a loss and a representation, or a kind of pretrain.Encoder."""

from dataclasses import field, make_dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor, nn

from data import BENCHMARKS, DAY, Timeline, UserError
from extras.users import config_of, load_class
from harness import Settings
from harness.arguments import names
from harness.checks import allowed_history
from harness.devices import piecewise
from harness.run import Run
from model import Task
from pretrain import RECIPES, PretrainArgs

VALIDATION_WINDOWS = 64
AT_ONCE = 8  # windows, in validation and in encoding
OF_TRAINING = names(PretrainArgs) | {"dtype"}
PRESETS = {
    preset: {name: value for name, value in entry.items() if name in OF_TRAINING}
    for preset, entry in RECIPES.items()
}
PRESETS |= {"quick": PRESETS["small"], "cpu": PRESETS["small"]}
PRESETS[""] = dict(tokens=0, batch=8)  # under every preset, it is given whole windows


def find(source: str) -> Any:
    kind = load_class(source, "--masks", ("forward", "represent"))
    if hasattr(kind, "draw"):
        return type(kind.__name__, (kind,), {"axis": kind.axis or "temporal"})
    config = config_of(kind)
    if "history" not in names(config):
        config = make_dataclass("Config", [("history", int, field(default=0))], bases=(config,))
    presets = PRESETS | {f" {name}": entry for name, entry in getattr(kind, "presets", {}).items()}
    members = {"Config": config, "Module": kind, "presets": presets, "__module__": kind.__module__}
    return type(kind.__name__, (Adapter,), members)


class Adapter(nn.Module):
    """Gives a module whole, scaled histories (B, T_long, N), and answers as pretrain.Encoder does."""

    Module: Any
    stored_as = torch.float16
    sequences = 1
    cached = 0  # its loss may compare a batch's windows, so only --accumulate cuts one

    def __init__(self, name: str, cfg: Any, task: Task) -> None:
        super().__init__()
        self.cfg = cfg
        self.task = task
        self.module = self.Module(task, cfg)
        if not isinstance(getattr(self.module, "width", None), int):
            raise UserError(f"{type(self).__name__} must set self.width, its representation's")
        self.reach = cfg.history
        self.shape = 1, self.module.width
        self.length = task.sensors * max(cfg.history // 12, 1)  # for --tokens: 12 readings each

    @staticmethod
    def settle(cfg: Any, task: Task, run: Run) -> Any:
        benchmark = BENCHMARKS.get(run.source.data)
        usual = benchmark.history if benchmark else max(7 * DAY // (task.interval or 300), 112)
        return replace(cfg, history=allowed_history(cfg.history or usual, run, task.train_steps))

    def prepare(self, run: Run) -> None:
        """Try it on one window, so that a wrong shape shows before the training."""
        with torch.no_grad():
            self.eval().encode(run.timeline, run.timeline.send(run.train[-1:]), 1)

    def history(self, timeline: Timeline, now: Tensor) -> Tensor:
        return (timeline.history(timeline.send(now), self.reach) - self.task.mean) / self.task.std

    def draw(self, timeline: Timeline, now: Tensor, whole: bool, generator: Generator) -> Any:
        history = self.history(timeline, now)
        return (history,), history.new_ones(len(now))

    def forward(self, history: Tensor) -> Tensor:
        return self.module(history)

    def validate(self, timeline: Timeline, windows: Tensor) -> Settings:
        """Its own loss, on the same windows and with the same random draws in every epoch."""
        torch.manual_seed(0)
        spread = windows[torch.linspace(0, len(windows) - 1, VALIDATION_WINDOWS).long()]
        losses = [self(self.history(timeline, now)) for now in spread.split(AT_ONCE)]
        return {"val_loss": torch.stack(losses).mean().item()}

    def encode(self, timeline: Timeline, now: Tensor, keep: int) -> Tensor:
        def represent(now: Tensor) -> Tensor:
            found = self.module.represent(self.history(timeline, now))
            wanted = len(now), len(timeline.sensors), self.module.width
            if found.shape != wanted:
                gives = f"{type(self).__name__}.represent gives {tuple(found.shape)}"
                raise UserError(f"{gives}, and (B, N, width) is {wanted}")
            return found

        return piecewise(represent, (now,), AT_ONCE)[:, :, None]
