"""Draw every figure that a run allows, as PNG files in its folder: python -m extras.plots RUN"""

import contextlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import torch

from data import UserError, say
from extras.install.optional import require
from extras.plots.drawing import Figures
from extras.plots.encoders import attention, positions, reconstruction, similarity
from extras.plots.lettering import legible_ids
from extras.plots.predictors import learned_by_predictor
from extras.plots.results import errors_by_horizon, forecasts, learning_curves, read_metrics
from extras.plots.signing import save_figure
from extras.plots.views import can_be_viewed
from extras.trainer.checkpoints import family_of
from extras.trainer.flags import Parser, parse
from extras.trainer.job import Job
from extras.trainer.sources import DataConfig
from extras.trainer.stage1 import Mask, restore_encoder
from harness.arguments import Settings, names
from harness.runs import load_checkpoint


def figures(run: Path, encoders: list[Path], folders: list[Path], setup: Job) -> Figures:
    yield from learning_curves(run)
    for path in encoders:
        saved = load_checkpoint(path, "encoder")
        model = restore_encoder(saved, *saved["config"]["masks"])
        if not can_be_viewed(model):
            family = family_of(saved["config"])
            say(f"note: no figure looks inside {path}, since it is a {family} encoder")
            continue
        yield from reconstruction(model, setup)
        yield from attention(model, setup)
        if not model.spatial:
            yield from similarity(model, setup)
            yield from positions(model, setup)
    if folders:
        yield from errors_by_horizon(folders, setup)
        yield from forecasts(folders, setup)
    for folder in folders:
        yield from learned_by_predictor(folder, setup)


def _result_in(folder: Path) -> Settings:
    """Its data flags and its settings, from best.pt or else from what --score wrote."""
    if (folder / "best.pt").exists():
        return load_checkpoint(folder / "best.pt", "forecaster")
    config = read_metrics(folder)["config"]
    flags = {name: config[name] for name in config.keys() & names(DataConfig)}
    data = {name: tuple(x) if isinstance(x, list) else x for name, x in flags.items()}
    return {"data": data, "config": config}


def _load_data(run: Path, sources: dict[Path, Settings], given: Settings) -> Job:
    """The data that all `sources` were made from."""
    *_, latest = sources.values()
    flags = latest["data"] | given | {"out": str(run), "device": "cpu", "dtype": "float32"}
    with contextlib.redirect_stdout(io.StringIO()):  # it would announce a preset, not the run's
        job = Job(flags, inherit=False)
    for path, saved in sources.items():
        if saved["config"]["fingerprint"] != job.fingerprint:
            other = f"{path} was made from other data than {job.data.data}"
            raise UserError(f"{other}: point --data at the same")
    return job


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(epilog="Data flags, such as --data-dir, overrule the run's.")
    parser.description = __doc__
    parser.add_argument("run", type=Path, help="a run's folder, such as runs/demo")
    parser.add_argument("--overwrite", action="store_true", help="replace others' pictures too")
    args, rest = parser.parse_known_args(argv)
    given = parse(rest, __doc__, [DataConfig], {})
    require("plots", "drawing", "matplotlib")
    import matplotlib

    run = args.run
    encoders = sorted(filter(Path.exists, (run / f"{mask}.pt" for mask in get_args(Mask))))
    folders = sorted(path.parent for path in run.glob("*/metrics.json"))
    if not encoders and not folders:
        raise UserError(f"{run} holds no encoder and no finished predictor: name a run's folder")
    sources = {path: load_checkpoint(path, "encoder") for path in encoders}
    sources |= {folder: _result_in(folder) for folder in folders}
    job = _load_data(run, sources, given)

    plain_text = matplotlib.rc_context({"text.parse_math": False})  # a $ in an id stays a $
    with torch.no_grad(), plain_text:
        job.series.ids = legible_ids(job.series.ids)
        for name, figure in figures(run, encoders, folders, job):
            if job.demo:
                figure.suptitle(f"{figure.get_suptitle()} (simulated)")
            overwrite = "overwrite" in args
            save_figure(
                figure, run / f"{name}.png", 100, "stdmae plots", [job.data.data], overwrite
            )
            say(f"wrote {run / name}.png")
