"""Score the last value, the weekly median, LightGBM and Chronos-2 beside our models.

All forecast the same seeded sample of (window, sensor) pairs from the test split.
Forecasts are kept in RUN/rivals, so the same command goes on where it stopped.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from data import DataArgs, Timeline, UserError, split_windows
from extras.portable.periods import find_period
from extras.rivals import chronos2, ours, trees
from extras.rivals.sample import Entry, draw, timed
from extras.serve.baselines import Baselines
from extras.serve.effects.known import known_ahead, read_with_covariates
from extras.serve.models import SHIPPED, quantiles_for
from extras.serve.options import checked_level, source_reasons
from extras.serve.predict import without_empty_end
from extras.serve.report import decimals_for, say_table
from harness import Settings
from harness.arguments import build, names, parse_flags
from harness.checks import note_idle
from harness.disk import check_replaceable, claim
from harness.messages import command, say
from harness.results import write_metrics

Rival = Literal["lightgbm", "chronos-2", "none"]
PACKAGES = {"lightgbm": "lightgbm", "chronos-2": "chronos"}
INSTALL = "pip install lightgbm chronos-forecasting"


@dataclass
class Contest:
    ours: tuple[str, ...] = (SHIPPED,)  # simulated, a portable encoder, a best.pt or a test.npz
    rivals: tuple[Rival, ...] = ("lightgbm", "chronos-2")  # beside the two that need no package
    pairs: int = 10_000  # of window and sensor in the sample
    chronos_pairs: int = 400  # Chronos-2 is slow, so it gets only the first so many
    context: int = 2048  # the steps that Chronos-2 reads
    level: float = 80.0  # the intervals should hold so many percent
    seed: int = 0  # of the sample, and of LightGBM
    out: str = ""  # the run's folder; else runs/<data name>
    holidays: str = ""  # for our models and Chronos-2: a country or region, or a file of dates
    covariates: tuple[str, ...] = ()  # for the same: columns of --data, or a table of their own
    overwrite: bool = False  # replace a results.json that this command did not write


def available(contest: Contest, asked: bool) -> list[str]:
    """A rival that is not installed is left out, unless it was asked for by name."""
    if "none" in contest.rivals and len(contest.rivals) > 1:
        raise UserError("--rivals none stands alone: name either it or the rivals")
    wanted = [name for name in PACKAGES if name in contest.rivals]
    absent = [name for name in wanted if find_spec(PACKAGES[name]) is None]
    if absent and asked:
        raise UserError(f"{' and '.join(absent)} cannot be scored without a package: {INSTALL}")
    if absent:
        say(f"note: left out, since not installed: {', '.join(absent)} ({INSTALL})")
    return [name for name in wanted if name not in absent]


def compete(argv: Sequence[str] | None = None) -> None:
    flags = parse_flags(argv, [DataArgs, Contest], __doc__)
    contest = build(Contest, flags)
    cfg = build(DataArgs, flags)
    if not checked_level(contest.level):
        raise UserError("--level 0 is no percentage from 1 to below 100: write 80 or 95, say")
    rivals = available(contest, asked="rivals" in flags)
    reasons = source_reasons(cfg)
    if "chronos-2" not in rivals:
        reasons |= dict.fromkeys(("chronos_pairs", "context"), "Chronos-2 is not scored")
    note_idle(flags, reasons)
    if contest.context > chronos2.LONGEST_CONTEXT:
        raise UserError(f"--context is too long: take at most {chronos2.LONGEST_CONTEXT} steps")

    folder = Path(contest.out or Path("runs", Path(cfg.data).stem), "rivals")
    with claim(folder / "results.json"):
        _check_free(folder / "results.json", cfg, contest)
        data_flags = {name: flags[name] for name in flags.keys() & names(DataArgs)}
        entries, target = collect(contest, rivals, cfg, data_flags, folder)
        few = len(entries["Chronos-2"].forecasts) if "Chronos-2" in entries else 0
        rows = {name: figures(entry, target, few) for name, entry in entries.items()}
        config = asdict(cfg) | asdict(contest)
        results = dict(pairs=len(target), chronos_pairs=few, rows=rows, config=config)
        write_metrics(folder / "results.json", results)
    show(results)
    say(f"saved in {folder}")


def _check_free(file: Path, cfg: DataArgs, contest: Contest) -> None:
    ours = file.is_file() and b'"chronos_pairs"' in file.read_bytes()
    inputs = [cfg.data, cfg.graph, contest.holidays, *contest.covariates]
    check_replaceable([file], inputs, contest.overwrite or ours, ", and another --out keeps it")


def collect(
    contest: Contest, rivals: list[str], cfg: DataArgs, data_flags: Settings, folder: Path
) -> tuple[dict[str, Entry], np.ndarray]:
    """Every contender's entry, and the targets: (pairs, H)."""
    given = dict(data=cfg.data, holidays=contest.holidays, covariates=contest.covariates)
    series, covariates = read_with_covariates(given, cfg)
    if covariates:  # they may run on past the readings
        series = without_empty_end(series, cfg.data)
    known = known_ahead(series, 0, contest.holidays, covariates, flags=data_flags)
    training, validation, test = split_windows(series, cfg)
    timeline = Timeline(series, torch.device("cpu"))
    period = find_period(series, len(training), cfg.period)
    pairs = draw(test, len(series.ids), contest.pairs, contest.seed)
    horizon = cfg.horizon
    target = pairs.future(timeline, horizon).numpy()
    if np.isnan(target[: contest.chronos_pairs]).all():
        raise UserError("the sample holds no reading: raise --pairs and --chronos-pairs")
    baselines = Baselines(timeline, period, cfg.input_len, cfg.horizon, len(training))
    quantiles = quantiles_for(contest.level)

    own = {}  # first, since a mistake in --ours should not wait for the slow rivals
    for source in contest.ours:
        name = source if ours.label(source) in own else ours.label(source)
        if source.endswith(".npz"):
            own[name] = ours.from_results(Path(source), pairs, int(test[0]), target, contest.level)
            continue
        say(f"\n{name}:")
        flags = data_flags | given | dict(level=contest.level, device="cpu")
        own[name] = ours.from_model(source, flags, pairs, series.ids, folder)

    sample = timeline, pairs.now, pairs.sensor[:, None]
    entries = {"last value": timed(lambda: baselines.last_value(*sample).mT.numpy())}
    if baselines.cycle:
        entries["weekly median"] = timed(lambda: baselines.weekly_median(*sample).mT.numpy())
    if "lightgbm" in rivals:
        say(f"\nLightGBM: {trees.DESCRIPTION}")
        if known.holidays or known.covariates:
            say("note: LightGBM is given no holidays and no covariates")
        model = trees.Trees(timeline, baselines, period, cfg.input_len)
        windows = [training, validation]
        entries["LightGBM"] = trees.enter(model, windows, pairs, quantiles, contest.seed, folder)
    if "chronos-2" in rivals:
        context = contest.context
        say(f"Chronos-2: {chronos2.MODEL}, a sensor at a time, from its last {context:,} steps")
        few = pairs.part(0, contest.chronos_pairs)
        entries["Chronos-2"] = chronos2.enter(
            timeline, few, horizon, quantiles, context, folder, known
        )
    return entries | own, target


def figures(entry: Entry, target: np.ndarray, few: int) -> Settings:
    """None stands for what was not measured. `few` is the size of Chronos-2's sample."""
    whole = len(entry.forecasts) == len(target)
    target = target[: len(entry.forecasts)]
    known = ~np.isnan(target)
    errors = abs(entry.forecasts[..., 0].astype(np.float64) - target)
    held = None
    if entry.forecasts.shape[2] > 1:
        inside = (entry.forecasts[..., 1] <= target) & (target <= entry.forecasts[..., 2])
        held = float(inside[known].mean())
    return dict(
        mae=float(errors[known].mean()) if whole else None,
        mae_on_few=float(errors[:few][known[:few]].mean()) if few else None,
        held=held,
        training_seconds=None if math.isnan(entry.training_seconds) else entry.training_seconds,
        forecasts_a_second=None
        if math.isnan(entry.forecasts_a_second)
        else entry.forecasts_a_second,
        kept=entry.kept,
    )


def cell(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)


def show(results: Settings) -> None:
    rows = results["rows"]
    error = f"{{:.{decimals_for(rows['last value']['mae'] or 1) + 1}f}}"
    columns = {
        "mae": (f"MAE, {results['pairs']:,} pairs", error),
        "mae_on_few": (f"MAE, first {results['chronos_pairs']:,}", error),
        "held": (f"{results['config']['level']:g} % interval held", "{:.1%}"),
        "training_seconds": ("training, s", "{:.0f}"),
        "forecasts_a_second": ("forecasts a second", "{:,.1f}"),
    }
    if results["chronos_pairs"] in (0, results["pairs"]):
        del columns["mae_on_few"]
    title = "test, simulated data" if results["config"]["data"] == "demo" else "test"
    table = [[title, *(heading for heading, _ in columns.values())]]
    for name, row in rows.items():
        table.append([name, *(cell(row[key], form) for key, (_, form) in columns.items())])
    say("")
    say_table(table)
    horizon = results["config"]["horizon"]
    say(f"A forecast is {horizon} steps of one sensor, with its interval, on the CPU.")
    kept = [name for name, row in rows.items() if row["kept"]]
    if kept:
        say(f"Kept from an earlier run, with the times of that run: {', '.join(kept)}.")


main = partial(command, compete)
