"""What a run leaves: its logs and checkpoints after each epoch, and its results."""

import json
import math
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from data import UserError, say
from harness.arguments import Settings
from harness.arrays import GrowingArrays
from harness.devices import from_all
from harness.disk import write, write_text
from harness.runs import for_use

EPOCH_LINE = "  epoch {epoch}: loss {train_loss:.3f}, validation MAE {val_mae:.3f}"


def log_epoch(log: list, losses: Tensor, added: Tensor, scores: Settings, begun: float) -> Tensor:
    """Add a row to `log`, and give `losses` with the `added` ones of this epoch's steps."""
    added = torch.stack(from_all(added.cpu())).sum(0)
    row = {"epoch": len(log) + 1, "train_loss": added.mean().item(), **scores}
    if not math.isfinite(row["train_loss"] + row["val_mae"]):
        raise UserError(f"the loss turned NaN in epoch {len(log) + 1}: lower --lr, or set --clip")
    log.append(row | {"seconds": time.monotonic() - begun})
    return torch.cat([losses, added])


def best(log: list[Settings]) -> Settings:
    return min(log, key=lambda row: row["val_mae"])


def describe_best(log: list[Settings]) -> str:
    if not log:
        return "at its first weights"
    return "from epoch {epoch} (validation MAE {val_mae:.2f})".format(**best(log))


def save_epoch(checkpoint: Settings, files: list[Path]) -> None:
    """The best comes first, so that the last state never names one that is not there."""
    best_file, last_file, *_ = files
    log = checkpoint["log"]
    if not log or log[-1] is best(log):
        write(best_file, partial(torch.save, for_use(checkpoint)))
    if log:
        write_logs(log, checkpoint["losses"], files)
    write(last_file, partial(torch.save, checkpoint))
    if log:
        say(EPOCH_LINE.format(**log[-1]))


def write_logs(log: list[Settings], losses: Tensor, files: list[Path]) -> None:
    by_epoch: list = [log[0].keys(), *(row.values() for row in log)]
    by_step: list = [("step", "loss"), *enumerate(losses.numpy(), 1)]
    for path, rows in zip(files[2:], [by_epoch, by_step], strict=False):
        try:
            write_text(path, "".join(",".join(map(str, row)) + "\n" for row in rows))
        except UserError as error:
            say(f"note: {error}. Training goes on, and the next epoch writes the whole log")


def save_metrics(path: Path, metrics: Settings, saved: Settings) -> None:
    """With the scores goes what made them: the settings, the code and the machine of both stages."""

    def origin(saved: Settings) -> Settings:
        config = saved["data"] | saved["config"] | {"preset": saved.get("preset")}
        return {"config": config, "code": saved.get("code"), "machine": saved.get("machine")}

    stage1 = {axis: origin(encoder) for axis, encoder in saved["encoders"].items()}
    write_text(path, json.dumps(metrics | origin(saved) | {"stage1": stage1}, indent=1))


def has_results(metrics_file: Path, epochs: int) -> bool:
    """Those of a shorter run, which has since been trained on, do not count."""
    text = metrics_file.read_text() if metrics_file.exists() else ""
    return bool(text) and json.loads(text).get("config", {}).get("epochs", epochs) == epochs


def saving(pairs: Iterable[Tensor], path: Path) -> Iterator[Tensor]:
    """Pass (prediction, target) pairs on, and store them on the way."""
    with GrowingArrays(path) as arrays:
        for pair in pairs:
            arrays.append(prediction=pair[0], target=pair[1])
            yield pair
        arrays.save()
