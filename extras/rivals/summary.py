"""Markdown tables of the rivals' results on several networks."""

import argparse
import json
import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from harness.console import UserError, command, say
from harness.flags import Settings


def read(run: str) -> Settings:
    file = Path(run, "rivals", "results.json")
    if not file.exists():
        raise UserError(f"no results at {file}: run python -m extras.rivals with --out {run} first")
    return json.loads(file.read_text())["rows"]


def significant(value: float) -> str:
    """Four digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:#.4g}"


def mae_table(networks: dict[str, Settings], key: str, reference: str) -> list[list[str]]:
    """Contenders are matched by their place, since a trained run's name holds its network's."""
    first = next(iter(networks.values()))
    places = [place for place, row in enumerate(first.values()) if row[key] is not None]
    table = [
        ["network", *(list(first)[place] for place in places)],
        ["---", *["--:"] * len(places)],
    ]
    ratios = []
    for name, rows in networks.items():
        errors = [list(rows.values())[place][key] for place in places]
        cells = [significant(mae) for mae in errors]
        best = errors.index(min(errors))
        cells[best] = f"**{cells[best]}**"
        table.append([name, *cells])
        ratios.append([mae / rows[reference][key] for mae in errors])
    means = [f"{statistics.geometric_mean(column):.3f}" for column in zip(*ratios, strict=True)]
    return [*table, [f"over {reference}'s, geometric mean", *means]]


def summarise(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="RUN", help="an --out of extras.rivals")
    runs = parser.parse_args(argv).runs
    names = [Path(run).name for run in runs]
    if len(set(names)) < len(runs):
        names = runs
    networks = dict(zip(names, map(read, runs), strict=True))
    rivals = [name for name in ("weekly median", "LightGBM", "Chronos-2") if name in read(runs[0])]
    line_ups = {(len(rows), *(name in rows for name in rivals)) for rows in networks.values()}
    if len(line_ups) > 1:
        remedy = "give each the same --rivals, and as many --ours"
        raise UserError(f"these runs have unlike contenders: {remedy}")

    tables = {
        "MAE on the whole sample": ("mae", "LightGBM" if "LightGBM" in rivals else "last value")
    }
    if "Chronos-2" in rivals:
        tables["MAE on Chronos-2's part of the sample"] = "mae_on_few", "Chronos-2"
    for title, (key, reference) in tables.items():
        say(f"\n{title}:\n")
        for row in mae_table(networks, key, reference):
            say(f"| {' | '.join(row)} |")


main = partial(command, summarise)
if __name__ == "__main__":
    main()
