"""From the paper's recipe to the released encoder's, one departure a row, in validation MAE.

The paper's encoders need hours to encode PEMS08 on two cores, so every row runs on the same thinned-out data.
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

import forecast
import pretrain
from data import say
from extras.compat import steps
from extras.compat.steps import MASKS
from extras.compat.training import Setup, Training
from extras.trainer.flags import parse
from extras.trainer.sources import DataConfig, load
from harness.arguments import Settings, build

MUON: Settings = dict(optimizer="muon", weight_decay=0.05, beta2=0.95, anneal=True)
# What each row changes in stage 1 and in stage 2. The first takes fewer steps, for about the same time.
ROWS: list[tuple[str, Settings, Settings]] = [
    (
        "the paper's models, on sampled rows, without the curriculum",
        dict(steps=30),
        dict(curriculum=0, milestones=()),
    ),
    (
        "small encoders, no dropout",
        dict(steps=200, dim=64, layers=2, heads=2, expand=2, dropout=0.0),
        {},
    ),
    ("pre-norm", dict(pre_norm=True), {}),
    ("next-patch loss", dict(next_patch=8.0), {}),
    ("patches by day", dict(by_day=True, weeks=1), {}),
    ("Muon, annealed, at a higher rate in stage 1", MUON | dict(lr=1e-2), MUON),
    ("relative patches", dict(relative=True), {}),
    ("four weeks", dict(weeks=4), {}),
    ("learned positions and embeddings", dict(positions="learned", embeddings=True), {}),
    ("mask ratio 0.1", dict(mask_ratio=0.1), {}),
    (
        "slim Graph WaveNet, no dropout",
        {},
        forecast.SLIM | dict(mlp_width=128, embeddings=False, predict_change=False),
    ),
    ("its embeddings", {}, dict(embeddings=True)),
    ("it forecasts the change", {}, dict(predict_change=True)),
]


@dataclass
class Thinning:
    sensors: int = 17  # take the first so many
    every: int = 12  # stage 2 takes one window in so many


def thinned(data: DataConfig, sensors: int, folder: Path) -> Settings:
    series = load(data)
    np.save(folder / "values.npy", series.values[:, :sensors])
    flags = dict(data=str(folder / "values.npy"), out=str(folder), preset="paper", overwrite=True)
    if series.graph is not None:
        np.save(folder / "graph.npy", series.graph[:sensors, :sensors])
        flags |= dict(graph=str(folder / "graph.npy"), graph_kind="weights")
    flags |= dict(interval=f"{series.interval}s") if series.interval else {}
    flags |= {} if series.times is None else dict(start_time=str(series.times[0]))
    return flags | dict(
        split=":".join(map(str, data.shares)), input_len=data.input_len, horizon=data.horizon
    )


def training(model: torch.nn.Module, settings: Settings, setup: Setup) -> Training:
    files = [Path(setup.run.out, name) for name in ("best", "last", "log")]
    return Training(model, build(pretrain.Schedule, settings), setup, {"config": {}}, files)


def train_encoder(setup: Setup, mask: str, flags: Settings) -> pretrain.Autoencoder:
    flags = (
        flags
        | dict(epochs=1, tokens=2816)
        | (pretrain.PRESETS["cpu spatial"] if mask == "spatial" else {})
    )
    torch.manual_seed(0)
    model, settings = (
        steps.autoencoder(setup, mask, **flags),
        steps.encoder_settings(setup, mask, flags),
    )
    model.to(setup.machine.device)
    pretrain.train(
        model, build(pretrain.Pretraining, settings), setup, training(model, settings, setup)
    )
    return model


def validation_mae(
    setup: Setup, encoders: list[pretrain.Autoencoder], flags: Settings, every: int
) -> float:
    torch.manual_seed(0)
    system, settings = steps.system(setup, encoders, **flags, epochs=3)
    whole = setup.train, setup.val
    setup.train, setup.val = (part[::every] for part in whole)
    windows = torch.cat([setup.train, setup.val])
    pieces = {
        m: setup.machine.share(partial(system.represent, m, setup.timeline), windows, 8, m)
        for m in MASKS
    }
    tables = {m: torch.cat(list(pieces[m])) for m in MASKS}
    system.cache = lambda name, now: setup.timeline.send(
        tables[name][torch.searchsorted(windows, now.contiguous())]
    )
    forecast.train(system, setup, record := training(system.model, settings, setup))
    setup.train, setup.val = whole
    return record.best()["val_mae"]


def main(argv: Sequence[str] | None = None) -> None:
    flags = parse(argv, __doc__, [DataConfig, Thinning], {})
    thinning, first, second = build(Thinning, flags), Settings(), Settings()
    with tempfile.TemporaryDirectory() as folder:
        setup = Setup(thinned(build(DataConfig, flags), thinning.sensors, Path(folder)))
        say("\n| departure | validation MAE | seconds |\n|---|---|---|")
        for label, stage1, stage2 in ROWS:
            first, second, begun = first | stage1, second | stage2, time.monotonic()
            with contextlib.redirect_stdout(io.StringIO()):
                if stage1:
                    encoders = [train_encoder(setup, mask, first) for mask in MASKS]
                mae = validation_mae(setup, encoders, second, thinning.every)
            say(f"| {label} | {mae:.2f} | {time.monotonic() - begun:.0f} |")
