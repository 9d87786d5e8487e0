"""--inspect: show how the data is read, and train nothing."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data import DataArgs, Series, UserError, load
from extras.install.optional import require
from extras.plots.signing import save_figure
from harness import Settings
from harness.arguments import names
from harness.checkpoints import latest_encoder, run_folder
from harness.checks import note_unused
from harness.disk import check_replaceable, write
from harness.messages import say
from harness.run import data_args

FIRST_ROWS = 6
FIRST_SENSORS = 6
MOST_LISTED = 40  # sensors in the printed list; the file has all
MOST_PIXELS = 2000  # along the picture's time axis


def run(flags: Settings) -> None:
    """Without --data, it is that of the folder's latest encoder."""
    out = run_folder(flags)
    cfg = data_args(flags, {} if "data" in flags else latest_encoder(out))
    used = names(DataArgs) - {"train_share"} | {"out", "inspect", "overwrite"}
    note_unused(flags, used, "--inspect trains nothing")
    inspect(cfg, out, flags.get("overwrite", False))


def inspect(cfg: DataArgs, out: Path, overwrite: bool = False) -> None:
    """Print the first rows and each sensor's gaps, and write out/sensors.csv and out/data.png."""
    series = load(cfg)
    say(f"{'demo (simulated)' if cfg.data == 'demo' else cfg.data}: {series}")
    say(f"\nThe first rows, as read:\n{aligned(first_rows(series))}")
    header, *sensors = sensor_rows(series)
    shown = sensors
    title = "Each sensor"
    if len(sensors) > MOST_LISTED:
        shown = sorted(sensors, key=lambda row: -float(row[1].rstrip("%")))[:MOST_LISTED]
        title = f"The {MOST_LISTED} of {len(sensors):,} sensors that miss most"
    say(f"\n{title}:\n{aligned([header, *shown])}\n")
    inputs = [cfg.data, cfg.graph]
    try:
        out.mkdir(parents=True, exist_ok=True)
        write_sensors([header, *sensors], free_path(out / "sensors.csv", inputs, overwrite))
        draw(
            series,
            out / "data.png",
            "demo (simulated)" if cfg.data == "demo" else Path(cfg.data).name,
            inputs,
            overwrite,
        )
    except OSError as error:
        raise UserError(
            f"could not write to {out} ({error}): name another folder with --out"
        ) from None


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    digits = max(6, len(f"{abs(value):.0f}"))
    return np.format_float_positional(value, precision=digits, fractional=False, trim="-")


def short(name: str) -> str:
    return name if len(name) <= 22 else f"{name[:12]}...{name[-7:]}"


def aligned(rows: list[list[str]]) -> str:
    """A table with its first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    return "\n".join(f"  {line}" for line in lines)


def first_rows(series: Series) -> list[list[str]]:
    more = ["..."] * (len(series.ids) > FIRST_SENSORS)
    names = [short(name) for name in series.ids[:FIRST_SENSORS]]
    rows = [["step" if series.times is None else "time", *names, *more]]
    for step, values in enumerate(series.values[:FIRST_ROWS, :FIRST_SENSORS]):
        time = step if series.times is None else series.times[step]
        rows.append([str(time), *map(number, values), *more])
    return rows


def sensor_rows(series: Series) -> list[list[str]]:
    rows = [["sensor", "missing", "zeros", "least", "median", "most"]]
    for name, values in zip(series.ids, series.values.T, strict=True):
        known = values[~np.isnan(values)]
        spread = np.quantile(known, [0, 0.5, 1]) if len(known) else [np.nan] * 3
        shares = [f"{np.isnan(values).mean():.1%}", f"{(values == 0).mean():.1%}"]
        rows.append([name, *shares, *map(number, spread)])
    return rows


def free_path(path: Path, inputs: Sequence[str] = (), overwrite: bool = False) -> Path:
    """The path, unless it holds a file that this command did not write."""
    ours = path.is_file() and path.read_bytes().startswith(b"sensor,missing,zeros,")
    check_replaceable([path], list(inputs), overwrite or ours, ", and another --out keeps it")
    return path


def write_sensors(rows: list[list[str]], path: Path) -> None:
    text = io.StringIO()
    for name, *numbers in rows:
        is_formula = name.lstrip().startswith(tuple("=+-@"))  # a leading quote keeps it text
        csv.writer(text).writerow(["'" + name if is_formula else name, *numbers])
    write(path, lambda file: file.write(text.getvalue().encode()))
    say(f"wrote {path}")


def draw(
    series: Series, path: Path, title: str, inputs: Sequence[str] = (), overwrite: bool = False
) -> None:
    """Above, a few sensors over the first steps. Below, all readings, the missing ones in grey."""
    try:
        require("plots", "a picture of the data", "matplotlib")
    except UserError as error:
        say(f"note: {error}")
        return
    from matplotlib import colormaps, dates, rc_context
    from matplotlib.figure import Figure

    from extras.plots.lettering import legible, legible_ids

    steps, sensors = series.values.shape
    time = np.arange(steps) if series.times is None else dates.date2num(series.times)
    week = 7 * 86400 // series.interval if series.interval else 500
    first = slice(0, max(week, 100))
    with rc_context({"text.parse_math": False, "date.converter": "concise"}):
        names = [short(name) for name in legible_ids(series.ids)]
        title = legible(title)
        figure = Figure(figsize=(11, 7), layout="constrained")
        lines, everything = figure.subplots(2, 1)
        drawn = lines.plot(time[first], series.values[first, :FIRST_SENSORS], linewidth=0.9)
        lines.legend(drawn, names[:FIRST_SENSORS], loc="upper left", bbox_to_anchor=(1, 1))
        lines.set(title=f"{title}: the first steps", ylabel="reading")
        image = everything.imshow(
            thinned(series.values).T,
            aspect="auto",
            interpolation="nearest",
            cmap=colormaps["viridis"].with_extremes(bad="lightgrey"),
            extent=(time[0], time[-1] + (steps == 1), sensors - 0.5, -0.5),
        )
        everything.set(title="All readings; missing ones are grey", ylabel="sensor")
        named = range(0, sensors, sensors // 20 + 1)
        everything.set_yticks(named, [names[n] for n in named], fontsize=8)
        figure.colorbar(
            image,
            cax=everything.inset_axes((1.02, 0, 0.02, 1)),
            label="share of its sensor's largest",
        )
        for axes in (lines, everything):
            if series.times is None:
                axes.set_xlabel("step")
            else:
                axes.xaxis_date()
        save_figure(figure, path, 110, "stdmae inspect", inputs, overwrite)
    say(f"wrote {path}")


def thinned(values: np.ndarray) -> np.ndarray:
    """At most MOST_PIXELS rows, with each sensor as a share of its largest reading."""
    largest = np.fmax.reduce(np.abs(values), axis=0)
    return values[:: len(values) // MOST_PIXELS + 1] / np.where(largest > 0, largest, 1)
