"""Finished runs as a table: a row for each set of seeds, in Markdown, CSV or LaTeX."""

import csv
import io
import re
import statistics
from collections.abc import Callable

from extras.measure import latex
from harness import Settings
from harness.messages import figure, shown_steps

SCORES = {"val_mae": "validation MAE", "test_mae": "test MAE"}
SCORES |= {"test_rmse": "RMSE", "test_mape": "MAPE %"}
HEADINGS = SCORES | {"row": "", "paper_test_mae": "paper's MAE"}
HEADINGS |= {"stage1_minutes": "minutes, stage 1", "stage2_minutes": "stage 2"}


def scores_of(runs: list[Settings]) -> Settings:
    """The mean of each score over these runs' metrics, and as NAME_sd its standard deviation."""
    values = {}
    for name in SCORES:
        split, metric = name.split("_")
        values[name] = [run[split][metric] for run in runs if run.get(split)]
    by_step = [run["test"]["by_horizon"] for run in runs]
    for step in shown_steps(len(by_step[0])):
        values[f"test_mae_step_{step}"] = [scores[step - 1]["mae"] for scores in by_step]

    row: Settings = {"seeds": len(runs)}
    for name, each in values.items():
        row[name] = statistics.mean(each) if each else None
        row[f"{name}_sd"] = statistics.stdev(each) if len(each) > 1 else None
    return row


def differences(all_settings: list[Settings]) -> list[Settings]:
    """Of each row's settings, those on which the rows that have them disagree."""
    names = dict.fromkeys(name for settings in all_settings for name in settings)
    differing = [name for name in names if len({s[name] for s in all_settings if name in s}) > 1]
    return [{name: settings.get(name) for name in differing} for settings in all_settings]


def columns_of(rows: list[Settings]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def cells(rows: list[Settings]) -> list[list[str]]:
    """For a reader: a heading, and then each mean beside its deviation."""
    columns = [name for name in columns_of(rows) if not name.endswith("_sd")]
    columns = [name for name in columns if any(row.get(name) is not None for row in rows)]

    def cell(row: Settings, name: str) -> str:
        value, deviation = row.get(name), row.get(f"{name}_sd")
        if not isinstance(value, float) or name.endswith("_minutes"):
            return "" if value is None else str(value)
        mean = figure(value)
        decimals = len(mean.partition(".")[2]) + (abs(value) < 10)
        return mean if deviation is None else f"{value:.{decimals}f} ± {deviation:.{decimals}f}"

    heading = [HEADINGS.get(name, name.replace("test_mae_step_", "step ")) for name in columns]
    return [heading, *([cell(row, name) for name in columns] for row in rows)]


def as_markdown(rows: list[Settings], title: str) -> str:
    def line(texts: list[str]) -> str:
        plain = (re.sub(r"([\\|*<>\[\]`$~&]|\b_|_\b)", r"\\\1", " ".join(x.split())) for x in texts)
        return f"| {' | '.join(plain)} |\n"

    heading, *body = cells(rows)
    return f"{title}\n\n" + "".join(map(line, [heading, ["---"] * len(heading), *body]))


def as_csv(rows: list[Settings], title: str) -> str:
    """A spreadsheet would take a text that begins with one of = + - @ for a formula."""

    def kept(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value

    sheet = io.StringIO()
    writer = csv.DictWriter(sheet, columns_of(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: kept(value) for name, value in row.items()} for row in rows)
    return sheet.getvalue()


def as_latex(rows: list[Settings], title: str) -> str:
    heading, *body = cells(rows)
    return latex.table(title, heading, body)


FORMATS: dict[str, Callable[[list[Settings], str], str]] = {
    "markdown": as_markdown,
    "csv": as_csv,
    "latex": as_latex,
}
