"""Run a study, and write its table to OUT/STUDY.md, .csv and .tex.

    python -m extras.ablate STUDY [--seeds 0 1 2] [--only ROW ...] [flags of both stages]

STUDY is one of the papers', or a .toml file of your own rows: see docs/forking.md.
Each row is a pretrain.py and a forecast.py command with --resume, so encoders and finished runs
are reused, and a stopped study goes on where it was. A run that other code began is never reused.
"""

import argparse
import csv
import json
import re
import shlex
import statistics
from collections.abc import Sequence
from pathlib import Path

import torch

import forecast
import pretrain
from data import DAY, DataArgs, UserError, score
from extras.compare import settings_of
from extras.measure import tables
from extras.measure.studies import STUDIES, Row, read_study
from harness import PROJECT, Settings
from harness.arguments import Parser, names, parse_flags, peek, words_of
from harness.checkpoints import encoder_name, load_checkpoint, read_checkpoint
from harness.disk import check_replaceable, write_text
from harness.fingerprints import digest, encoder_digest, file_digest
from harness.messages import as_published, command, say
from harness.processes import by_first
from harness.run import Run, RunArgs
from model import Batch

RESIZED = ", the paper's method in other sizes and another schedule"
ABOUT_PRESET = {"paper": "", "small": RESIZED, "long": RESIZED}
ABOUT_PRESET["full"] = ", the paper's model under another schedule"
BEGINNINGS = {".md": "Study `", ".csv": "row,", ".tex": "% Study `", ".json": '{"title": "Study `'}

# ---- Running a row -------------------------------------------------------------------------------


def slug(flags: Sequence[str]) -> str:
    """A part of a folder's name."""
    plain = "".join("-" + flag.lstrip("-") for flag in flags)
    safe = re.sub(r"[^\w.-]", "_", plain)
    return safe if safe == plain and len(safe) < 100 else f"{safe[:80]}-{digest(plain)[:6]}"


def shuffled_scores(best: Path, flags: Settings, run: Run) -> Settings:
    """A trained model's scores when its input steps come in a fixed random order."""
    system = forecast.assemble(load_checkpoint(best, "forecaster", flags), run.machine)
    order = torch.randperm(run.source.input_len, generator=torch.Generator().manual_seed(0))

    def shuffle(_: object, arguments: tuple[Batch]) -> tuple[Batch]:
        (batch,) = arguments
        return (batch._replace(inputs=batch.inputs[:, order], clock=batch.clock[:, order]),)

    system.model.register_forward_pre_hook(shuffle)
    splits = {"val": run.val, "test": run.test}
    return {
        name: score(forecast.forecast_pairs(system, run.timeline, x)) for name, x in splits.items()
    }


def logged_seconds(log: Path) -> float:
    if not log.exists():  # an untrained encoder has none
        return 0.0
    with log.open() as file:
        return sum(float(epoch["seconds"]) for epoch in csv.DictReader(file))


def edited_files(code: Settings) -> list[str]:
    """Those that are no longer as a run's record has them."""
    files = {name: PROJECT / name for name in code if name.endswith(".py")}
    changed = [name for name, x in files.items() if not x.exists() or file_digest(x) != code[name]]
    return changed if files else ["an earlier release"]


def other_code(path: Path, masks: tuple[str, ...]) -> list[str]:
    """What has been edited since it began this run. An encoder does not depend on stage 2's code."""
    if not masks:
        return edited_files(read_checkpoint(path, "forecaster")["code"])
    saved = load_checkpoint(path, "encoder", {"masks": masks})
    kind = pretrain.encoder_class(saved["config"]["masks"][0], saved["config"]["family"])
    is_current = saved["code"].get("encoder") == encoder_digest(kind)
    return [] if is_current else edited_files(saved["code"]) or ["the encoder"]


def resuming(last_states: list[Path], masks: tuple[str, ...], run: Run) -> list[str]:
    """The flag that reuses these runs; none if other code made them and they may be replaced."""
    begun = [path for path in last_states if path.exists()]
    for path in begun:
        edited = other_code(path, masks)
        if edited and run.flags.get("overwrite"):
            return []
        if edited:
            remedy = "give the study another --out, or add --overwrite to compute it anew"
            raise UserError(f"{path} was computed by other code ({', '.join(edited)}): {remedy}")
    return ["--resume"] if begun else []


def run_row(row: Row, seed: int, args: argparse.Namespace, shared: list[str], run: Run) -> Settings:
    """Bring one seed of a row to its end. Gives its metrics, its commands and stage 1's seconds."""
    day = DAY // (run.series.interval or 300)
    stage1 = shlex.split(re.sub(r"{days\[(\d+)]}", lambda n: str(int(n[1]) * day), row.stage1))
    stage2 = shlex.split(row.stage2)
    added = row.encoders or ("none",)
    folder = run.out / f"seed{seed}{slug(stage1)}"
    name = slug([row.model, *map(encoder_name, added), *stage2])[1:]

    common = [*shared, "--out", str(folder), "--seed", str(seed)]
    first = [*common, "--masks", *row.encoders, *shlex.split(args.stage1), *stage1]
    second = [*common, "--model", row.model, "--encoders", *added, *shlex.split(args.stage2)]
    second += [*stage2, "--name", name]
    commands = [shlex.join(["python", "forecast.py", *second])]
    trained = [] if peek(second, "pretrained") else list(map(encoder_name, row.encoders))
    if trained:
        commands.insert(0, shlex.join(["python", "pretrain.py", *first]))
        last_states = [folder / f"{encoder}.last.pt" for encoder in trained]
        pretrain.pretrain(first + resuming(last_states, row.encoders, run))
    forecast.forecast(second + resuming([folder / name / "last.pt"], (), run))

    metrics = json.loads((folder / name / "metrics.json").read_text())
    if row.shuffled:
        own_code = {"model": row.model, "encoders": added}
        metrics |= shuffled_scores(folder / name / "best.pt", own_code, run)
    seconds = sum(logged_seconds(folder / f"{encoder}.csv") for encoder in trained)
    return metrics | {"stage1_seconds": seconds, "command": " && ".join(commands)}


# ---- The table -----------------------------------------------------------------------------------


def write_tables(path: Path, rows: list[Row], results: Settings, title: str, run: Run) -> str:
    """`results` has the runs of each row that is done. Gives the table in Markdown."""
    write_text(with_suffix(path, ".json"), json.dumps({"title": title, "results": results}))
    rows = [row for row in rows if row.label in results]
    training = names(pretrain.TrainingArgs)
    settings = [settings_of(results[row.label][0]) for row in rows]
    differing = tables.differences([{x: s[x] for x in s if x in training} for s in settings])
    if differing[0]:
        title += " The rows are not trained alike: see their settings."

    table = []
    for row, shown in zip(rows, differing, strict=True):
        runs = results[row.label]
        summary = {"row": row.label} | tables.scores_of(runs)
        summary["paper_test_mae"] = row.paper if is_the_papers(run.source) else None
        for stage, key in (("stage1", "stage1_seconds"), ("stage2", "seconds")):
            summary[f"{stage}_minutes"] = round(statistics.mean(x[key] for x in runs) / 60, 1)
        table.append(summary | shown)

    commands = [" ".join(results[row.label][0]["command"].splitlines()) for row in rows]
    markdown = tables.as_markdown(table, title)
    page = f"{markdown}\nThe first seed:\n\n"
    for row, line in zip(rows, commands, strict=True):
        page += f"    # {' '.join(row.label.split())}\n    {line}\n"
    write_text(with_suffix(path, ".md"), page)
    with_commands = [x | {"command": line} for x, line in zip(table, commands, strict=True)]
    write_text(with_suffix(path, ".csv"), tables.as_csv(with_commands, title))
    write_text(with_suffix(path, ".tex"), tables.as_latex(table, title))
    return markdown


def with_suffix(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)  # a study's name may have dots of its own


def earlier_results(path: Path, title: str, run: Run) -> Settings:
    """A study adds to its own earlier table, which it knows by how its files begin."""
    ours = {}
    for suffix, beginning in BEGINNINGS.items():
        file = with_suffix(path, suffix)
        ours[suffix] = file.is_file() and file.read_bytes().startswith(beginning.encode())
        allowed = ours[suffix] or run.flags.get("overwrite")
        check_replaceable([file], [run.source.data, run.source.graph], allowed)
    if not ours[".json"]:
        return {}
    earlier = json.loads(with_suffix(path, ".json").read_text())
    results = {}
    for label, runs in earlier["results"].items():
        same_data = runs[0]["config"]["fingerprint"] == run.fingerprint
        if earlier["title"] == title and same_data and not edited_files(runs[0]["code"]):
            results[label] = runs
        else:
            say(f"note: the row {label!r} is from other code or flags, and leaves the table")
    return results


def is_the_papers(source: DataArgs) -> bool:
    return source.data == "PEMS08" and as_published(source)


def title_of(study: str, run: Run) -> str:
    source = "PEMS08" if is_the_papers(run.source) else "the data of the commands below"
    if run.source.data == "demo":
        source = "simulated data"
    about = ABOUT_PRESET.get(run.preset, ", which departs from the paper")
    return (
        f"Study `{study}` on {source}, preset `{run.preset}`{about}. Mean ± deviation over seeds."
    )


# ---- The command ---------------------------------------------------------------------------------


def arguments(argv: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """The study's own, and the rest, which go to both stages."""
    parser = Parser(__doc__)
    add = parser.add_argument
    add("study", help=f"{', '.join(STUDIES)}, or FILE.toml")
    add("--seeds", type=int, nargs="+", default=[0], help="a run for each (default: 0)")
    add("--only", nargs="+", default=[], help="the rows to run, by label; earlier ones stay")
    add("--stage1", default="", help='more flags for pretrain.py, as in --stage1="--epochs 2"')
    add("--stage2", default="", help="more flags for forecast.py")
    add("--out", default="", help="the study's folder (default: runs/<data name>/studies)")
    return parser.parse_known_args(words_of(argv))


def main(argv: Sequence[str] | None = None) -> None:
    args, shared = arguments(argv)
    if peek(shared, "seed"):
        raise UserError("a study takes --seeds, not --seed")
    flags = parse_flags(shared, [DataArgs, RunArgs], __doc__)
    flags = {name: value for name, value in flags.items() if (name, value) != ("preset", "auto")}
    rows = STUDIES.get(args.study) or read_study(Path(args.study))
    labels = [row.label for row in rows]
    if not set(args.only) <= set(labels):
        raise UserError(f"--only takes these rows: {', '.join(map(repr, labels))}")

    out = args.out or str(Path("runs", Path(flags.get("data", "demo")).stem, "studies"))
    run = Run(flags | {"out": out})
    shared = [word for word in shared if word != "--resume"]
    shared += [] if "preset" in flags else ["--preset", run.preset]  # and not that of --pretrained
    path = run.out / Path(args.study).stem
    title = title_of(path.name, run)
    results = by_first(lambda: earlier_results(path, title, run))
    for row in rows:
        if row.label in (args.only or labels):
            say(f"\n== {path.name}: {row.label}")
            seeds = dict.fromkeys(args.seeds)
            results[row.label] = [run_row(row, seed, args, shared, run) for seed in seeds]
            table = write_tables(path, rows, results, title, run)
    say(f"\n{table}\nwritten to {path}.md, .csv and .tex")


if __name__ == "__main__":
    command(main)
