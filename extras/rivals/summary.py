"""Markdown tables of the rivals' results on several networks."""

import argparse
import json
import statistics
from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from pathlib import Path

from data import UserError
from harness import Settings
from harness.messages import command, say

RIVALS = ("weekly median", "LightGBM", "Chronos-2")


def read(run: str) -> Settings:
    file = Path(run, "rivals", "results.json")
    if not file.exists():
        raise UserError(f"no results at {file}: run python -m extras.rivals with --out {run} first")
    return json.loads(file.read_text())["rows"]


def significant(value: float) -> str:
    """Four digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 1000 else f"{value:#.4g}"


def heading(names: Sequence[str | None]) -> str:
    """Of a column. A trained model's name begins with its run's, which differs by network."""
    distinct = dict.fromkeys(name for name in names if name)
    if len(distinct) > 1:
        distinct = dict.fromkeys(Path(name).name for name in distinct)
    return " or ".join(distinct)


def mae_table(networks: dict[str, Settings], key: str, reference: str) -> list[list[str]]:
    """Our models are matched by their place in --ours, and a network may lack the last ones."""
    measured: dict[str, Settings] = {}
    for network, rows in networks.items():
        measured[network] = {name: row[key] for name, row in rows.items() if row[key] is not None}
    contenders = [heading(names) for names in zip_longest(*measured.values())]

    table = [["network", *contenders], ["---", *["--:"] * len(contenders)]]
    ratios = []
    for network, errors in measured.items():
        best = min(errors.values())
        cells = []
        for mae in errors.values():
            cells.append(f"**{significant(mae)}**" if mae == best else significant(mae))
        table.append([network, *cells])
        ratios.append([mae / errors[reference] for mae in errors.values()])
    for width in sorted(set(map(len, ratios))):
        complete = [row[:width] for row in ratios if len(row) >= width]
        means = map(statistics.geometric_mean, zip(*complete, strict=True))
        label = f"over {reference}'s, mean of {len(complete)}"
        table.append([label, *(f"{mean:.3f}" for mean in means)])
    return [row + ["-"] * (len(table[0]) - len(row)) for row in table]


def summarise(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="RUN", help="an --out of extras.rivals")
    runs = parser.parse_args(argv).runs
    names = [Path(run).name for run in runs]
    if len(set(names)) < len(runs):
        names = runs
    networks = dict(zip(names, map(read, runs), strict=True))
    line_ups = {tuple(name for name in RIVALS if name in rows) for rows in networks.values()}
    if len(line_ups) > 1:
        raise UserError("these runs have unlike rivals: give each the same --rivals")
    (rivals,) = line_ups

    reference = "LightGBM" if "LightGBM" in rivals else "last value"
    whole = {}
    for network, rows in networks.items():  # of a small sample, Chronos-2 may have had all
        whole[network] = {name: row for name, row in rows.items() if name != "Chronos-2"}
    tables = {"the whole sample": mae_table(whole, "mae", reference)}
    if "Chronos-2" in rivals:
        tables["Chronos-2's part of the sample"] = mae_table(networks, "mae_on_few", "Chronos-2")
    for title, table in tables.items():
        say(f"\nMAE on {title} (means are geometric):\n")
        for row in table:
            say(f"| {' | '.join(row)} |")


main = partial(command, summarise)
if __name__ == "__main__":
    main()
