"""Test the paper's two explanations on a trained run: python -m extras.probe RUN

Can a linear probe read the sensor, the hour and the weekday from a representation?
And is the gain larger on mirages: windows whose look-alikes go on in different ways?
"""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data import DataArgs, UserError, fill, thin
from extras.measure.steps import quietly
from harness.arguments import Parser, parse_flags
from harness.checkpoints import latest_encoder, load_checkpoint
from harness.messages import command, say
from harness.run import Run
from pretrain import Encoder, assemble_encoder

_FITTED = 600  # training windows that a probe is fitted on
_SCORED = 300  # validation windows that it is scored on
_LOOK_ALIKES = 10
_MIRAGES = 0.1  # their share of each sensor's windows
_EVERY = 5  # of the test windows, and of the training windows that they are compared with

_Features = Callable[[Tensor], Tensor]  # windows (B,) → (B, N, D)

# ---- What a representation holds -----------------------------------------------------------------


def _labels(run: Run, now: Tensor) -> dict[str, Tensor]:
    """Each is (B·N,). What the data has no calendar for is left out."""
    timeline = run.timeline
    slot, weekday = timeline.clock[now - 1].T[..., None]  # each (B, 1)
    found = {"sensor": timeline.sensors[None]}
    if timeline.slots:
        found["hour"] = 24 * slot // timeline.slots
    if timeline.weekdays:
        found["weekday"] = weekday
    shape = len(now), len(timeline.sensors)
    return {name: labels.expand(shape).flatten() for name, labels in found.items()}


def _linear_classifier(x: Tensor, labels: Tensor) -> Callable[[Tensor], Tensor]:
    """Linear discriminant analysis, which has a closed form and nothing to tune."""
    classes, index = labels.unique(return_inverse=True)
    means = torch.stack([x[index == n].mean(0) for n in range(len(classes))])  # (classes, D)
    spread = (x - means[index]).T.cov()
    ridge = 1e-6 * spread.diag().mean() * torch.eye(len(spread))
    weights = torch.linalg.solve(spread + ridge, means.T)  # (D, classes)
    bias = -(means.T * weights).sum(0) / 2
    return lambda new: classes[(new @ weights + bias).argmax(1)]


def _sample(windows: Tensor, count: int) -> Tensor:
    return thin(windows, max(len(windows) / count, 1))


def _accuracies(features: _Features, run: Run) -> dict[str, float]:
    splits = _sample(run.train, _FITTED), _sample(run.val, _SCORED)
    fitted, scored = (features(now).flatten(0, 1).double() for now in splits)  # (B·N, D)
    known, wanted = (_labels(run, now) for now in splits)
    hits = {name: _linear_classifier(fitted, known[name])(scored) == wanted[name] for name in known}
    return {name: right.float().mean().item() for name, right in hits.items()}


def _inputs(run: Run, now: Tensor) -> Tensor:
    return fill(run.timeline.history(now, run.source.input_len).mT)  # (B, N, T)


def _represent(encoder: Any, run: Run, now: Tensor) -> Tensor:
    return encoder.eval().encode(run.timeline, now, 1).flatten(2)


def _probe_table(root: Path, run: Run) -> list[list[str]]:
    sources: dict[str, _Features] = {"the predictor's own input": partial(_inputs, run)}
    for axis in ("temporal", "spatial"):
        path = root / f"{axis}.pt"
        if not path.exists():
            continue
        saved = load_checkpoint(path, "encoder")
        if saved["config"]["fingerprint"] != run.fingerprint:
            raise UserError(f"{path} was made from other data: point --data at the same")
        trained = assemble_encoder(saved)
        if isinstance(trained, Encoder):
            torch.manual_seed(saved["config"]["seed"])
            untrained = assemble_encoder(saved | {"weights": {}})
            sources[f"{axis} encoder, untrained"] = partial(_represent, untrained, run)
        sources[f"{axis} encoder"] = partial(_represent, trained, run)

    chance = {name: 1 / len(labels.unique()) for name, labels in _labels(run, run.val).items()}
    rows = {"chance": chance} | {name: _accuracies(each, run) for name, each in sources.items()}
    cells = [[name, *(f"{share:.0%}" for share in row.values())] for name, row in rows.items()]
    return [["read right by a linear probe", *chance], *cells]


# ---- Mirages -------------------------------------------------------------------------------------


def _mirages(run: Run, windows: Tensor) -> Tensor:
    """(B, N): where a sensor's look-alikes in training part most. No target of `windows` is read."""
    train = run.train[::_EVERY]
    ours, theirs = _inputs(run, windows), _inputs(run, train)
    futures = fill(run.timeline.future(train, run.source.horizon))
    parting = []
    for sensor in range(ours.shape[1]):
        distances = torch.cdist(ours[:, sensor], theirs[:, sensor])
        alike = distances.topk(min(_LOOK_ALIKES, len(train)), largest=False).indices
        before, after = (x[alike, sensor].std(1).mean(1) for x in (theirs, futures))  # each (B,)
        parting.append(after - before)
    scores = torch.stack(parting, 1)
    return scores > scores.quantile(1 - _MIRAGES, dim=0)


def _mirage_table(folders: list[Path], run: Run) -> list[list[str]]:
    mirage = _mirages(run, run.test[::_EVERY]).numpy()
    rows = [["test MAE", "on mirages", "on the rest"]]
    for folder in folders:
        config = json.loads((folder / "metrics.json").read_text())["config"]
        with np.load(folder / "test.npz") as test:
            errors = np.abs(test["prediction"] - test["target"])  # (W, H, N)
        if config.get("fingerprint") != run.fingerprint or len(errors) != len(run.test):
            say(f"note: {folder} is left out, since it was tested on other windows")
            continue
        errors = errors[::_EVERY].transpose(0, 2, 1)  # (B, N, H)
        rows.append([folder.name, *(f"{np.nanmean(errors[x]):.2f}" for x in (mirage, ~mirage))])
    return rows


# ---- The command ---------------------------------------------------------------------------------


def _say_table(rows: list[list[str]]) -> None:
    head, *body = rows
    for cells in (head, ["---"] * len(head), *body):
        say(f"| {' | '.join(cells)} |")
    say("")


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(__doc__, epilog="Data flags, such as --data-dir, overrule the run's.")
    parser.add_argument("run", type=Path, help="a run's folder, such as runs/PEMS08")
    args, rest = parser.parse_known_args(argv)
    if not any((args.run / f"{axis}.pt").exists() for axis in ("temporal", "spatial")):
        raise UserError(f"{args.run} holds no temporal.pt or spatial.pt: name a run's folder")
    flags = parse_flags(rest, [DataArgs], __doc__)
    earlier = latest_encoder(args.run)
    with quietly():
        run = Run(flags | {"out": str(args.run), "device": "cpu", "dtype": "float32"}, earlier)
    say(f"{args.run}, on {'simulated data' if run.source.data == 'demo' else run.source.data}\n")
    _say_table(_probe_table(args.run, run))
    folders = sorted(path.parent for path in args.run.glob("*/metrics.json"))
    if folders:
        _say_table(_mirage_table(folders, run))


if __name__ == "__main__":
    command(main)
