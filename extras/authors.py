"""Turn one of the authors' published encoders into RUN/<mask>.pt, for forecast.py to use.

python -m extras.authors TMAE_PEMS08_2016.pt --mask temporal --data PEMS08 --out RUN
"""

import re
from argparse import SUPPRESS
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, get_type_hints

import numpy as np
import torch

from data import BENCHMARKS, DataArgs, UserError, split_windows
from extras.encoders.authors_weights import SIZE, read_weights
from extras.encoders.variants import AuthorsEncoder
from harness import Settings
from harness.arguments import Parser, argument_options, build, names, spelled
from harness.checkpoints import encoder_files
from harness.checks import idle_data_flags, note_idle
from harness.disk import check_replaceable, claim, write
from harness.messages import command, say
from harness.run import Run
from model import Task
from pretrain import PretrainArgs

INTERVAL = 300  # seconds between the steps of every benchmark
MASKS = {"T": "temporal", "S": "spatial"}

# ---- What their files do not hold ----------------------------------------------------------------


class Origin(NamedTuple):
    """What a name such as TMAE_PEMS08_2016.pt says. The weights themselves say none of it."""

    path: Path
    mask: str = ""
    data: str = ""
    history: int = 0


def read_name(path: Path) -> Origin:
    named = re.search(r"([TS])MAE_([A-Za-z0-9-]+)_(\d+)", path.name)
    if named is None:
        return Origin(path)
    return Origin(path, MASKS[named[1]], named[2], int(named[3]))


def settle_mask(origin: Origin, flags: Settings) -> str:
    mask = flags.get("mask", origin.mask)
    if not mask:
        raise UserError(f"the name of {origin.path} does not say which encoder it is: give --mask")
    if origin.mask not in ("", mask):
        named = f"{origin.path} is, by its name, the {origin.mask} encoder"
        raise UserError(f"{named}: write --mask {origin.mask}")
    return mask


def settle_history(origin: Origin, run: Run) -> int:
    """T_long: from the file's name, or --history, or the paper's for the benchmark."""
    history = run.flags.get("history", origin.history)
    if origin.history not in (0, history):
        named = f"{origin.path} is, by its name, for a history of {origin.history} steps"
        raise UserError(f"{named}: leave --history out")
    if not history:
        unnamed = f"the name of {origin.path} gives no history"
        if run.source.data not in BENCHMARKS:
            raise UserError(f"{unnamed}: give --history")
        history = BENCHMARKS[run.source.data].history
        say(f"note: {unnamed}: taking the paper's, {history} steps")
    if history % SIZE.patch_len or history < 2 * SIZE.patch_len:
        patches = f"2 or more patches of {SIZE.patch_len}"
        raise UserError(f"a history of {history} is not {patches}: check the name, or --history")
    return history


def check_data(origin: Origin, run: Run) -> None:
    """An encoder knows one network's sensors by their numbers, and its readings by their scale."""
    given = run.source.data
    trained = f"{origin.path} was trained on {origin.data}"
    if origin.data not in BENCHMARKS:
        if origin.data and given in BENCHMARKS:
            raise UserError(f"by its name, {trained}, not {given}: give that with --data")
        say(f"note: the name of {origin.path} gives no benchmark: taking it to be from {given}")
        return
    shape = BENCHMARKS[origin.data].shape
    if run.series.values.shape != shape:
        size = "{:,} steps x {} sensors".format
        found = f"{given} has {size(*run.series.values.shape)}"
        raise UserError(f"{trained} ({size(*shape)}), and {found}: write --data {origin.data}")
    if run.source.channel not in ("", "0"):
        raise UserError(f"{trained}, channel 0: leave --channel out")
    if run.series.interval not in (0, INTERVAL):
        found = f"the data has one every {run.series.interval}s"
        raise UserError(f"{trained}, a step every {INTERVAL}s, and {found}: check --interval")


def their_task(origin: Origin, history: int, run: Run) -> Task:
    """With their scaler: of every step that a training input covers, and a gap counted as 0."""
    train = run.train
    benchmark = origin.data or run.source.data
    if benchmark in BENCHMARKS:  # then they took the usual split, whatever this run's is
        train, _, _ = split_windows(run.series, DataArgs(benchmark))
    steps = int(train[-1]) + 1
    if steps > run.val[0]:
        seen = f"{origin.path} has seen the first {steps:,} steps, which reach into validation here"
        raise UserError(f"{seen}: take the benchmark's --split, --input-len and --horizon")
    if history > steps:
        found = f"training has only {steps:,}"
        raise UserError(f"{origin.path} reads {history:,} steps, and {found}: give its own --data")
    readings = np.nan_to_num(run.series.values[:steps]).astype(np.float64)
    return replace(run.task(steps), mean=float(readings.mean()), std=float(readings.std()) or 1.0)


# ---- The command ---------------------------------------------------------------------------------


def save(encoder: AuthorsEncoder, mask: str, run: Run) -> Path:
    """In the form that pretrain.py writes."""
    config = asdict(encoder.cfg) | asdict(PretrainArgs(epochs=0, masks=(mask,)))
    config |= {"family": "authors", "dtype": "float32"}
    saved = run.new_checkpoint("encoder", config, encoder.task, encoder.task.train_steps, [])
    saved |= {"weights": encoder.state_dict(), "code": {}, "masks": [mask]}
    target, last_state, *logs = files = encoder_files(run.out, mask)
    overwrite = run.flags.get("overwrite")
    with claim(target):
        if (target.exists() or last_state.exists()) and not overwrite:
            raise UserError(f"{run.out} has a {mask} encoder: --overwrite replaces it")
        check_replaceable(files, [run.source.data, run.source.graph], overwrite)
        write(target, partial(torch.save, saved))
        for path in last_state, *logs:  # these were the replaced encoder's
            path.unlink(missing_ok=True)
    return target


def convert(path: Path, flags: Settings) -> None:
    origin = read_name(path)
    mask = settle_mask(origin, flags)
    weights = read_weights(path)
    if "data" not in flags and origin.data not in BENCHMARKS:
        raise UserError(f"the name of {path} gives no benchmark: give --data")
    fixed = {"preset": "paper", "device": "cpu", "dtype": "float32"}
    run = Run({"data": origin.data, "mask": mask} | flags | fixed)
    note_idle(flags, idle_data_flags(run.source) | {"period": "only the portable encoder reads it"})
    if run.first_step:
        raise UserError(f"{path} has seen all the training steps: leave --train-share out")
    if mask == "spatial" and len(run.series.ids) < 2:
        raise UserError("spatial masking needs 2 sensors or more: give their own --data")
    check_data(origin, run)
    history = settle_history(origin, run)
    task = their_task(origin, history, run)
    say(f"scaler: mean {task.mean:.4f}, deviation {task.std:.4f}, of {task.train_steps:,} steps")

    cfg = build(AuthorsEncoder.Config, asdict(SIZE) | {"history": history})
    encoder = AuthorsEncoder(mask, cfg, task)
    encoder.load_state_dict(weights)
    check_replaceable(encoder_files(run.out, mask), [path], allowed=True)
    say(f"wrote {save(encoder, mask, run)}, on {history} steps of history")

    with torch.no_grad():
        scores = encoder.eval().validate(run.timeline, run.val)
    say("restored: validation MAE {val_mae:.2f} (trivial {val_trivial:.2f})".format(**scores))
    if scores["val_mae"] >= scores["val_trivial"]:
        say("note: that is no better than the visible mean: was it trained, and on this data?")


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(epilog="It takes pretrain.py's other data flags too, such as --data-dir.")
    parser.description = __doc__
    parser.add_argument("file", type=Path, help="such as TMAE_PEMS08_2016.pt")
    parser.add_argument("--mask", choices=list(MASKS.values()), help="else the file's name says")
    parser.add_argument("--history", type=int, help="T_long, in steps; else the file's name says")
    parser.add_argument("--data", help="what it was trained on; else the file's name says")
    parser.add_argument("--out", help="the run's folder; else runs/<data name>")
    parser.add_argument("--overwrite", action="store_true", help="replace the run's encoder")
    for name, kind in get_type_hints(DataArgs).items():
        if name in names(DataArgs) - {"data"}:
            parser.add_argument(spelled(name), help=SUPPRESS, **argument_options(kind))
    given = vars(parser.parse_args(argv))
    file = given.pop("file")
    flags = {name: tuple(x) if isinstance(x, list) else x for name, x in given.items()}
    convert(file, flags)


if __name__ == "__main__":
    command(main)
