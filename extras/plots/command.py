"""Draw every figure that a run allows, as PNG files in its folder: python -m extras.plots RUN"""

from collections.abc import Sequence
from pathlib import Path

import torch

from data import DataArgs, UserError
from extras.install.optional import require
from extras.plots.drawing import Figures
from extras.plots.encoders import attention, positions, reconstruction, similarity
from extras.plots.lettering import legible_ids
from extras.plots.predictors import learned_by_predictor
from extras.plots.results import errors_by_horizon, forecasts, learning_curves, read_metrics
from extras.plots.signing import save_figure
from harness import Settings
from harness.arguments import Parser, names, parse_flags
from harness.checkpoints import load_checkpoint, read_checkpoint, stored_encoders
from harness.messages import say
from harness.run import Run
from pretrain import assemble_encoder


def figures(root: Path, encoders: list[Path], folders: list[Path], run: Run) -> Figures:
    yield from learning_curves(root)
    for path in encoders:
        family = read_checkpoint(path, "encoder")["config"]["family"]
        if family not in ("paper", "authors"):
            say(f"note: no figure looks inside {path}, since it is a {family} encoder")
            continue
        model = assemble_encoder(load_checkpoint(path, "encoder"))
        yield from reconstruction(model, run)
        yield from attention(model, run)
        if not model.spatial:
            yield from similarity(model, run)
            yield from positions(model, run)
    if folders:
        yield from errors_by_horizon(folders, run)
        yield from forecasts(folders, run)
    for folder in folders:
        yield from learned_by_predictor(folder, run)


def _result_in(folder: Path) -> Settings:
    """Its data flags and its settings, from best.pt or else from what --score wrote."""
    if (folder / "best.pt").exists():
        return read_checkpoint(folder / "best.pt", "forecaster")
    config = read_metrics(folder)["config"]
    flags = {name: config[name] for name in config.keys() & names(DataArgs)}
    data = {name: tuple(x) if isinstance(x, list) else x for name, x in flags.items()}
    return {"data": data, "config": config}


def _load_data(root: Path, sources: dict[Path, Settings], given: Settings) -> Run:
    """The data that all `sources` were made from."""
    *_, latest = sources.values()
    flags = latest["data"] | given | {"out": str(root), "device": "cpu", "dtype": "float32"}
    run = Run(flags)
    for path, saved in sources.items():
        if saved["config"]["fingerprint"] != run.fingerprint:
            other = f"{path} was made from other data than {run.source.data}"
            raise UserError(f"{other}: point --data at the same")
    return run


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser(epilog="Data flags, such as --data-dir, overrule the run's.")
    parser.description = __doc__
    parser.add_argument("run", type=Path, help="a run's folder, such as runs/demo")
    parser.add_argument("--overwrite", action="store_true", help="replace others' pictures too")
    args, rest = parser.parse_known_args(argv)
    given = parse_flags(rest, [DataArgs], __doc__)
    require("plots", "drawing", "matplotlib")
    import matplotlib

    root = args.run
    encoders = sorted(filter(Path.exists, (root / f"{mask}.pt" for mask in stored_encoders(root))))
    folders = sorted(path.parent for path in root.glob("*/metrics.json"))
    if not encoders and not folders:
        raise UserError(f"{root} holds no encoder and no finished predictor: name a run's folder")
    sources = {path: read_checkpoint(path, "encoder") for path in encoders}
    sources |= {folder: _result_in(folder) for folder in folders}
    run = _load_data(root, sources, given)

    plain_text = matplotlib.rc_context({"text.parse_math": False})  # a $ in an id stays a $
    with torch.no_grad(), plain_text:
        run.series.ids = legible_ids(run.series.ids)
        for name, figure in figures(root, encoders, folders, run):
            if run.source.data == "demo":
                figure.suptitle(f"{figure.get_suptitle()} (simulated)")
            overwrite = "overwrite" in args
            save_figure(
                figure, root / f"{name}.png", 100, "stdmae plots", [run.source.data], overwrite
            )
            say(f"wrote {root / name}.png")
