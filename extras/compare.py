"""One table of all the finished runs under some folders, with the settings in which they differ.

    python -m extras.compare runs/PEMS08 runs/mine
    python -m extras.compare runs --format csv > runs.csv

Runs that differ only in their seeds share a row, as mean ± standard deviation.
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from data import UserError
from extras.measure.tables import FORMATS, differences, scores_of
from harness import Settings
from harness.arguments import Parser
from harness.fingerprints import digest
from harness.messages import command, say

# These tell where a run lies, or follow from the others.
NO_SETTINGS = {"seed", "name", "masks", "data_dir", "windows", "graph_and_encoders", "eval_only"}
CORE = "model.py", "data.py", "pretrain.py", "forecast.py"


def finished_runs(folders: list[Path]) -> dict[Path, Settings]:
    runs: dict[Path, tuple[Path, Settings]] = {}  # each once, however often it is named
    for folder in folders:
        if not folder.is_dir():
            raise UserError(f"{folder} is no folder: name runs' folders, such as runs/demo")
        for path in sorted(folder.rglob("metrics.json")):
            try:
                metrics = json.loads(path.read_bytes())
                scores_of([metrics]), settings_of(metrics)
            except (ValueError, LookupError, TypeError, AttributeError):
                print(f"note: {path} is left out, since it is no run's", file=sys.stderr)
            else:
                runs.setdefault(path.resolve(), (path.parent, metrics))
    if not runs:
        raise UserError(f"no finished run of forecast.py is under {', '.join(map(str, folders))}")
    return dict(runs.values())


def settings_of(metrics: Settings) -> dict[str, str]:
    """Those of both stages, as text. An encoder's begin with its name."""
    own = metrics["config"]
    settings = {name: x for name, x in own.items() if name not in {*NO_SETTINGS, "pretrained"}}
    for encoder, origin in metrics.get("stage1", {}).items():
        config = origin["config"]
        settings |= {
            f"{encoder} {name}": config[name] for name in config if name not in NO_SETTINGS
        }
    return {name: as_text(value) for name, value in settings.items()} | code_of(
        metrics.get("code") or {}
    )


def code_of(code: Settings) -> dict[str, str]:
    """A fork's run may differ in nothing else. Each predictor has files of its own, too."""
    core = {name: code[name] for name in CORE if name in code}
    others = [name for name in code if name not in (*CORE, "commit") and "harness/" not in name]
    return {"code": digest(core)[:6]} | {name: code[name][:6] for name in others}


def as_text(value: object) -> str:
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def rows_of(runs: dict[Path, Settings]) -> list[Settings]:
    groups: list[tuple[Settings, dict[int, Path]]] = []  # settings, and each seed's folder
    for folder, metrics in runs.items():
        settings, seed = settings_of(metrics), metrics["config"].get("seed", 0)
        alike = (seeds for other, seeds in groups if other == settings and seed not in seeds)
        seeds = next(alike, {})
        if not seeds:
            groups.append((settings, seeds))
        seeds[seed] = folder

    rows = []
    differing = without_echoes(differences([settings for settings, _ in groups]))
    for (_, seeds), shown in zip(groups, differing, strict=True):
        first, *_ = folders = list(seeds.values())
        rows.append({"row": first.as_posix()} | shown | scores_of([runs[x] for x in folders]))
    return rows


def without_echoes(rows: list[Settings]) -> list[Settings]:
    """Leave out an encoder's setting that is stage 2's too, and a fingerprint beside its file."""

    def is_echo(name: str) -> bool:
        setting = name.rpartition(" ")[2]
        if setting == "fingerprint":
            return name.replace(setting, "data") in rows[0] or is_copy(name, setting)
        return is_copy(name, setting)

    def is_copy(name: str, original: str) -> bool:
        return name != original and all(row[name] in (None, row.get(original)) for row in rows)

    return [{name: x for name, x in row.items() if not is_echo(name)} for row in rows]


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(__doc__)
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a folder to search")
    parser.add_argument("--format", choices=FORMATS, default="markdown", help="default: markdown")
    args = parser.parse_args(argv)
    runs = finished_runs(args.runs)
    title = "Mean ± deviation over seeds. A step's score is its test MAE."
    if any(metrics["config"].get("data") == "demo" for metrics in runs.values()):
        title += " The demo's data is simulated."
    say(FORMATS[args.format](rows_of(runs), title).removesuffix("\n"))


if __name__ == "__main__":
    command(main)
