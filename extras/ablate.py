"""Run one of the papers' studies, and write its table to OUT/STUDY.md, .csv and .tex.

    python -m extras.ablate STUDY [--seeds 0 1 2] [--only ROW ...] [data flags]

Each row is a pretrain.py and a forecast.py command with --resume, so encoders and finished runs
are reused, and a stopped study goes on where it was. A run that other code began is never reused.
"""

import argparse
import contextlib
import csv
import io
import json
import shlex
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import forecast
import pretrain
from data import DAY, PROJECT, UserError, say, score
from extras import encoders
from extras.measure import latex
from extras.measure.studies import BOTH, PUBLISHED, STUDIES, Row  # noqa: F401 (they were released here)
from extras.trainer.checkpoints import family_of
from extras.trainer.files import write
from extras.trainer.flags import Parser, parse
from extras.trainer.job import Job
from extras.trainer.machine import Run
from extras.trainer.sources import DataConfig
from extras.trainer.stage1 import FLAGS
from extras.trainer.stage2 import System
from harness.arguments import Settings, layered
from harness.disk import check_replaceable
from harness.messages import command
from harness.runs import code_digest, load_checkpoint, read_checkpoint
from model import Batch

LONGEST_HISTORY = 14  # days
SCORES = ("val_mae", "test_mae", "test_rmse", "test_mape")
COLUMNS = (
    "",
    "validation MAE",
    "test MAE",
    "RMSE",
    "MAPE %",
    "paper's MAE",
    "minutes, stage 1 + 2",
)
_RESIZED = ", the paper's method in other sizes and another schedule"
ABOUT_PRESET = {"paper": "", "small": _RESIZED, "long": _RESIZED}
ABOUT_PRESET["full"] = ", the paper's model under another schedule"

# ---- Running a row -------------------------------------------------------------------------------


def slug(flags: Sequence[str]) -> str:
    return "".join("-" + flag.lstrip("-").replace("/", "_") for flag in flags)


def shuffled_scores(best: Path, setup: Job) -> dict[str, Any]:
    """A trained model's scores when its input steps come in a fixed random order."""
    system = System(load_checkpoint(best, "forecaster"), setup.machine)
    order = torch.randperm(setup.data.input_len, generator=torch.Generator().manual_seed(0))

    def shuffle(_: object, arguments: tuple[Batch]) -> tuple[Batch]:
        (batch,) = arguments
        return (batch._replace(inputs=batch.inputs[:, order], clock=batch.clock[:, order]),)

    system.model.register_forward_pre_hook(shuffle)
    splits = {"val": setup.val, "test": setup.test}
    return {
        name: score(system.forecasts(setup.timeline, windows, "scoring"))
        for name, windows in splits.items()
    }


def _histories(stage1: list[str], job: Job) -> list[int]:
    """The --history that reaches 0, 1, 2, ... days back, for the encoder that will read it."""
    flags = parse([*stage1, "--history", "1"], "", FLAGS, {}, encoders.configs)
    preset = flags.get("preset", job.run.preset)
    with contextlib.redirect_stdout(io.StringIO()):  # pretrain.py will say which it is
        kind = encoders.choose("temporal", preset, flags)
    by_day = (layered(kind.presets, preset) | flags).get("by_day")
    before = job.data.input_len if by_day else 0  # then the earliest day has its inputs too
    interval = job.series.interval or 300
    return [days * DAY // interval + before for days in range(LONGEST_HISTORY + 1)]


def _logged_seconds(log: Path) -> float:
    if not log.exists():  # an untrained encoder has none
        return 0.0
    with log.open() as file:
        return sum(float(epoch["seconds"]) for epoch in csv.DictReader(file))


def _other_code(saved: Settings) -> list[str]:
    """The files that have been edited since they began this run."""
    if "code" not in saved:
        return ["the code of an earlier release"]
    unread = {"commit"}
    if saved["kind"] == "encoder":
        unread |= {"forecast.py", str(Path("extras/trainer/stage2.py"))}
    return [
        name
        for name, digest in saved["code"].items()
        if name not in unread and not ((PROJECT / name).exists() and code_digest(name) == digest)
    ]


def _resuming(last_states: list[Path], kind: str, job: Job) -> list[str]:
    """The flag that reuses these runs; none if other code made them and they may be replaced."""
    for path in filter(Path.exists, last_states):
        edited = _other_code(read_checkpoint(path, kind))
        if edited and job.run.overwrite:
            return []
        if edited:
            remedy = "give the study another --out, or add --overwrite to compute it anew"
            raise UserError(f"{path} was computed by other code ({', '.join(edited)}): {remedy}")
    return ["--resume"]


def run_row(
    row: Row, seed: int, args: argparse.Namespace, shared: list[str], setup: Job
) -> dict[str, Any]:
    """Bring one seed of a row to its end. Gives its metrics, its commands and stage 1's seconds."""
    users_stage1 = shlex.split(args.stage1)
    stage1 = shlex.split(row.stage1.format(days=_histories(users_stage1, setup)))
    stage2 = shlex.split(row.stage2)
    added = row.encoders or ("none",)
    run = Path(setup.run.out, f"seed{seed}{slug(stage1)}")
    name = "-".join([row.model, *added]) + slug(stage2)

    common = [*shared, "--out", str(run), "--seed", str(seed)]
    first = [*common, "--masks", *row.encoders, *users_stage1, *stage1]
    second = [*common, "--model", row.model, "--encoders", *added, *shlex.split(args.stage2)]
    if stage2:
        second += [*stage2, "--name", name]
    commands = [shlex.join(["python", "forecast.py", *second])]
    if row.encoders:
        commands.insert(0, shlex.join(["python", "pretrain.py", *first]))
        last_states = [run / f"{mask}.last.pt" for mask in row.encoders]
        pretrain.pretrain(first + _resuming(last_states, "encoder", setup))
    forecast.forecast(second + _resuming([run / name / "last.pt"], "forecaster", setup))

    metrics = json.loads((run / name / "metrics.json").read_text())
    if row.shuffled:
        metrics |= shuffled_scores(run / name / "best.pt", setup)
    stored = [load_checkpoint(run / f"{mask}.pt", "encoder") for mask in row.encoders]
    return metrics | {
        "family": " and ".join(sorted({family_of(saved["config"]) for saved in stored})),
        "stage1_seconds": sum(_logged_seconds(run / f"{mask}.csv") for mask in row.encoders),
        "command": " && ".join(commands),
    }


# ---- The tables ----------------------------------------------------------------------------------


def summarise(row: Row, runs: list[dict[str, Any]], published: bool) -> dict[str, Any]:
    summary: dict[str, Any] = {"row": row.label, "seeds": len(runs)}
    for key in SCORES:
        split, metric = key.split("_")
        values = [run[split][metric] for run in runs]
        summary[key] = statistics.mean(values)
        summary[f"{key}_sd"] = statistics.stdev(values) if len(runs) > 1 else None
    summary["paper_test_mae"] = row.paper if published else None
    for stage, key in (("stage1", "stage1_seconds"), ("stage2", "seconds")):
        summary[f"{stage}_minutes"] = round(statistics.mean(run[key] for run in runs) / 60, 1)
    return summary | {"command": runs[0]["command"], "family": runs[0].get("family", "")}


def _cells(summary: dict[str, Any]) -> list[str]:
    def figure(key: str) -> str:
        shown = [value for value in (summary[key], summary.get(f"{key}_sd")) if value is not None]
        return " ± ".join(f"{value:.2f}" for value in shown)

    label = summary["row"]
    if summary.get("family"):  # a flag may select another than the preset's
        label += f" ({summary['family']} encoder)"
    minutes = f"{summary['stage1_minutes']} + {summary['stage2_minutes']}"
    return [label, *map(figure, (*SCORES, "paper_test_mae")), minutes]


def write_tables(path: Path, summaries: list[dict[str, Any]], title: str) -> str:
    rows = [COLUMNS, ["---"] * len(COLUMNS), *map(_cells, summaries)]
    table = "\n".join([title, "", *(f"| {' | '.join(cells)} |" for cells in rows)])
    page = f"{table}\n\nThe first seed:\n\n"
    for summary in summaries:
        page += f"    # {summary['row']}\n    {' '.join(summary['command'].splitlines())}\n"
    write(path.with_suffix(".md"), lambda file: file.write(page.encode()))

    sheet = io.StringIO()
    writer = csv.DictWriter(sheet, list(summaries[0]))
    writer.writeheader()
    writer.writerows(summaries)
    write(path.with_suffix(".csv"), lambda file: file.write(sheet.getvalue().encode()))

    source = latex._table(title, COLUMNS, rows[2:])
    write(path.with_suffix(".tex"), lambda file: file.write(source.encode()))
    return table


def _check_tables(path: Path, job: Job) -> None:
    """A study replaces its own earlier tables, which it knows by how they begin."""
    for suffix, start in {".md": b"Study `", ".csv": b"row,seeds,", ".tex": b"% Study `"}.items():
        file = path.with_suffix(suffix)
        ours = file.is_file() and file.read_bytes().startswith(start)
        check_replaceable([file], [job.data.data, job.data.graph], ours or job.run.overwrite)


def _title(study: str, seeds: list[int], published: bool, job: Job) -> str:
    source = "PEMS08" if published else "the data of the commands below"
    if job.demo:
        source = "simulated data"
    preset = job.run.preset
    about = ABOUT_PRESET.get(preset, ", which departs from the paper")
    spread = f"Mean ± deviation over seeds {seeds}."
    return f"Study `{study}` on {source}, preset `{preset}`{about}. {spread}"


# ---- The command ---------------------------------------------------------------------------------


def _arguments(argv: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """The study's own, and the rest, which go to both stages."""
    parser = Parser(formatter_class=argparse.RawTextHelpFormatter)
    parser.description = __doc__
    add = parser.add_argument
    add("study", choices=STUDIES)
    add("--seeds", type=int, nargs="+", default=[0], help="a run for each (default: 0)")
    add("--only", nargs="+", default=[], help="the rows to run, by label (default: all)")
    add("--stage1", default="", help='more flags for pretrain.py, as in --stage1="--epochs 2"')
    add("--stage2", default="", help="more flags for forecast.py")
    add("--out", default="", help="the study's folder (default: runs/<data name>/studies)")
    return parser.parse_known_args(argv)


def main(argv: Sequence[str] | None = None) -> None:
    args, shared = _arguments(argv)
    flags = parse(shared, __doc__, [DataConfig, Run], {})
    if "seed" in flags:
        raise UserError("a study takes --seeds, not --seed")
    labels = [row.label for row in STUDIES[args.study]]
    if not set(args.only) <= set(labels):
        raise UserError(f"--only takes these rows: {', '.join(map(repr, labels))}")
    rows = [row for row in STUDIES[args.study] if row.label in (args.only or labels)]
    seeds = list(dict.fromkeys(args.seeds))

    out = args.out or str(Path("runs", Path(flags.get("data", "demo")).stem, "studies"))
    job = Job(flags | {"out": out}, inherit=False)
    data = job.data
    published = (data.data, data.input_len, data.horizon, data.split) == ("PEMS08", 12, 12, "")
    title = _title(args.study, seeds, published, job)
    _check_tables(Path(out, args.study), job)
    summaries = []
    for row in rows:
        say(f"\n== {args.study}: {row.label}")
        runs = [run_row(row, seed, args, shared, job) for seed in seeds]
        summaries.append(summarise(row, runs, published))
        table = write_tables(Path(out, args.study), summaries, title)
    say(f"\n{table}\n\nwritten to {Path(out, args.study)}.md, .csv and .tex")


if __name__ == "__main__":
    command(main)
