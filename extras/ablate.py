"""Run one of the papers' studies, and write its table to OUT/STUDY.md and OUT/STUDY.csv.

    python -m extras.ablate STUDY [--seeds 0 1 2] [--only ROW ...] [--stage1 "FLAGS"] [--stage2 "FLAGS"] [data flags]

Each row is a pretrain.py and a forecast.py command with --resume, so encoders, caches and finished runs are
reused, and a stopped study goes on where it was.
"""

import argparse
import csv
import io
import json
import shlex
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

import forecast
import pretrain
from data import DAY, DataConfig, UserError, say, score
from model import Batch

BOTH = ("temporal", "spatial")


@dataclass
class Row:
    label: str
    model: str = "gwnet"
    encoders: tuple[str, ...] = BOTH
    stage1: str = ""  # flags; other encoders than the usual ones get a run folder of their own
    stage2: str = ""
    paper: float | None = None  # its test MAE on PEMS08
    shuffled: bool = False  # score it with the input steps in random order


PUBLISHED = {"gwnet": (14.55, 13.44), "stid": (14.21, 13.53), "staeformer": (13.46, 13.30)}
PUBLISHED |= {"dcrnn": (15.21, 14.50), "mtgnn": (15.18, 14.84)}
STUDIES = {
    "encoders": [
        Row("none", encoders=(), paper=14.55),
        Row("temporal", encoders=("temporal",)),
        Row("spatial", encoders=("spatial",)),
        Row("both", paper=13.44),
        Row("mixed", encoders=("mixed",)),
    ],
    "predictors": [
        *(
            Row(model + " + encoders" * bool(encoders), model, encoders, paper=paper)
            for model, figures in PUBLISHED.items()
            for encoders, paper in zip(((), BOTH), figures, strict=True)
        ),
        Row("lags", "lags", ()),
        Row("lags + encoders", "lags"),
        Row("step", "step", ("tsformer",), paper=14.00),
    ],
    "mask-ratio": [
        Row(f"{r}", stage1=f"--mask-ratio {r}", paper=p) for r, p in ((0.25, 13.44), (0.5, 13.88), (0.75, 14.26))
    ],
    "history": [Row(f"{days} day" + "s" * (days > 1), stage1=f"--history {{days[{days}]}}") for days in (1, 3, 7, 14)],
    "staeformer": [
        Row("full", "staeformer", (), paper=13.46),
        Row("no adaptive embedding", "staeformer", (), stage2="--adaptive none", paper=15.00),
        Row("no calendar", "staeformer", (), stage2="--no-calendar", paper=15.00),
        Row("no temporal layers", "staeformer", (), stage2="--no-temporal-layers", paper=13.83),
        Row("no layers", "staeformer", (), stage2="--no-temporal-layers --no-spatial-layers", paper=19.96),
        Row("sensor embedding", "staeformer", (), stage2="--adaptive sensor"),
        Row("full, inputs shuffled", "staeformer", (), shuffled=True),
        Row("sensor embedding, inputs shuffled", "staeformer", (), stage2="--adaptive sensor", shuffled=True),
    ],
    "step": [
        Row("full", "step", ("tsformer",), paper=14.00),
        Row("no graph learner", "step", ("tsformer",), stage2="--no-graph-learner"),
        Row("neighbours from the series", "step", ("tsformer",), stage2="--neighbours-from series"),
        Row("dcrnn backend", "step", ("tsformer",), stage2="--backend dcrnn"),
        *(Row(f"k = {k}", "step", ("tsformer",), stage2=f"--neighbours {k}") for k in (5, 20)),
        *(Row(f"mask ratio {r}", "step", ("tsformer",), stage1=f"--mask-ratio {r}") for r in (0.25, 0.5)),
    ],
}


def slug(flags: Sequence[str]) -> str:
    return "".join("-" + flag.lstrip("-").replace("/", "_") for flag in flags)


def shuffled_scores(best: Path, setup: pretrain.Setup) -> dict[str, Any]:
    """A trained model's scores when its input steps come in a fixed random order."""
    system = forecast.System(pretrain.load_checkpoint(best, "forecaster"), setup.machine)
    order = torch.randperm(setup.data.input_len, generator=torch.Generator().manual_seed(0))

    def shuffle(_: object, arguments: tuple[Batch]) -> tuple[Batch]:
        (batch,) = arguments
        return (batch._replace(inputs=batch.inputs[:, order], clock=batch.clock[:, order]),)

    system.model.register_forward_pre_hook(shuffle)
    return {part: score(system.forecasts(setup.timeline, getattr(setup, part), "scoring")) for part in ("val", "test")}


def run_row(row: Row, seed: int, args: argparse.Namespace, shared: list[str], setup: pretrain.Setup) -> dict[str, Any]:
    """Bring one seed of a row to its end. Return its metrics, with its commands and its encoders' seconds."""
    extra = setup.data.input_len * pretrain.PRESETS[setup.run.preset].get("by_day", False)  # before the earliest day
    days = {n: n * DAY // (setup.series.interval or 300) + extra for n in range(15)}
    stage1, stage2 = shlex.split(row.stage1.format(days=days)), shlex.split(row.stage2)
    run = Path(setup.run.out, f"seed{seed}{slug(stage1)}")
    name = "-".join([row.model, *(row.encoders or ["none"])]) + slug(stage2)
    common = [*shared, "--out", str(run), "--seed", str(seed)]
    first = [*common, "--masks", *row.encoders, *shlex.split(args.stage1), *stage1]
    second = [*common, "--model", row.model, "--encoders", *(row.encoders or ["none"]), *shlex.split(args.stage2)]
    second += [*stage2, "--name", name] if stage2 else []
    seconds, commands = 0.0, [shlex.join(["python", "forecast.py", *second])]
    if row.encoders:
        pretrain.pretrain([*first, "--resume"])
        commands.insert(0, shlex.join(["python", "pretrain.py", *first]))
        for mask in row.encoders:
            with (run / f"{mask}.csv").open() as log:
                seconds += sum(float(epoch["seconds"]) for epoch in csv.DictReader(log))
    forecast.forecast([*second, "--resume"])
    metrics = json.loads((run / name / "metrics.json").read_text())
    if row.shuffled:
        metrics |= shuffled_scores(run / name / "best.pt", setup)
    return metrics | {"stage1_seconds": seconds, "command": " && ".join(commands)}


def summarise(row: Row, runs: list[dict[str, Any]], published: bool) -> dict[str, Any]:
    summary: dict[str, Any] = {"row": row.label, "seeds": len(runs)}
    for part, metric in (("val", "mae"), ("test", "mae"), ("test", "rmse"), ("test", "mape")):
        values = [run[part][metric] for run in runs]
        summary[f"{part}_{metric}"] = statistics.mean(values)
        summary[f"{part}_{metric}_sd"] = statistics.stdev(values) if len(runs) > 1 else None
    summary["paper_test_mae"] = row.paper if published else None
    for stage, key in (("stage1", "stage1_seconds"), ("stage2", "seconds")):
        summary[f"{stage}_minutes"] = round(statistics.mean(run[key] for run in runs) / 60, 1)
    return summary | {"command": runs[0]["command"]}


def write_tables(path: Path, summaries: list[dict[str, Any]], title: str) -> str:
    def cell(summary: dict[str, Any], key: str) -> str:
        spread = summary.get(f"{key}_sd")
        return "" if summary[key] is None else f"{summary[key]:.2f}" + ("" if spread is None else f" ± {spread:.2f}")

    keys = ("val_mae", "test_mae", "test_rmse", "test_mape", "paper_test_mae")
    lines = [
        title,
        "",
        "| | validation MAE | test MAE | RMSE | MAPE % | paper's MAE | minutes, stage 1 + 2 |",
        "|---" * 7 + "|",
    ]
    for summary in summaries:
        minutes = f"{summary['stage1_minutes']} + {summary['stage2_minutes']}"
        lines.append("| " + " | ".join([summary["row"], *(cell(summary, key) for key in keys), minutes]) + " |")
    table = "\n".join(lines)
    commands = "".join(f"    # {s['row']}\n    {' '.join(s['command'].splitlines())}\n" for s in summaries)
    writer = csv.DictWriter(text := io.StringIO(), list(summaries[0]))
    writer.writeheader()
    writer.writerows(summaries)
    pretrain.write(
        path.with_suffix(".md"), lambda file: file.write(f"{table}\n\nThe first seed:\n\n{commands}".encode())
    )
    pretrain.write(path.with_suffix(".csv"), lambda file: file.write(text.getvalue().encode()))
    return table


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.error = lambda message: sys.exit(print(f"error: {message}", file=sys.stderr) or 2)  # type: ignore
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="a run for each (default: 0)")
    parser.add_argument("--only", nargs="+", default=[], help="the rows to run, by label (default: all)")
    parser.add_argument("--stage1", default="", help='more flags for pretrain.py, as in --stage1="--epochs 2"')
    parser.add_argument("--stage2", default="", help="more flags for forecast.py")
    parser.add_argument("--out", default="", help="the study's folder (default: runs/<data name>/studies)")
    args, shared = parser.parse_known_args(argv)
    flags = pretrain.parse(shared, __doc__, [DataConfig, pretrain.Run], {})
    if "seed" in flags:
        raise UserError("a study takes --seeds, not --seed")
    rows = [row for row in STUDIES[args.study] if row.label in args.only or not args.only]
    if len(rows) < len(set(args.only)):
        raise UserError(f"--only takes these rows: {', '.join(repr(row.label) for row in STUDIES[args.study])}")
    out = args.out or str(Path("runs", Path(flags.get("data", "demo")).stem, "studies"))
    setup, seeds = pretrain.Setup(flags | {"out": out}, inherit=False), list(dict.fromkeys(args.seeds))
    data = setup.data
    published = (data.data, data.input_len, data.horizon, data.split) == ("PEMS08", 12, 12, "")
    source = "simulated data" if data.data == "demo" else "PEMS08" if published else "the data of the commands below"
    departs = "" if setup.run.preset == "paper" else ", which departs from the paper"
    title = (
        f"Study `{args.study}` on {source}, preset `{setup.run.preset}`{departs}. Mean ± deviation over seeds {seeds}."
    )
    summaries = []
    for row in rows:
        say(f"\n== {args.study}: {row.label}")
        summaries.append(summarise(row, [run_row(row, seed, args, shared, setup) for seed in seeds], published))
        table = write_tables(Path(out, args.study), summaries, title)
    say(f"\n{table}\n\nwritten to {Path(out, args.study)}.md and .csv")


if __name__ == "__main__":
    pretrain.command(main)
