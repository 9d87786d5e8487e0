"""Draw every figure that a run allows, as PNG files in its folder: python -m extras.plots RUN"""

import argparse
import contextlib
import csv
import io
import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import forecast
import pretrain
from data import UserError, say
from extras.optional import require
from model import Autoencoder, EncoderConfig, History, Layer, Task, position_encoding
from pretrain import Setup, build, load_checkpoint

Figures = Iterator[tuple[str, Any]]  # each with its file's name
UNIT = "reading, original units"
BESIDE = dict(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))  # a legend that hides no curve


def canvas(title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (9, 3.4)) -> tuple[Any, Any]:
    from matplotlib import color_sequences
    from matplotlib.figure import Figure

    figure, colours = Figure(figsize=size, layout="constrained"), color_sequences["tab20"]
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in panels:  # a study has more runs than the usual ten colours
        axes.set_prop_cycle(color=colours[::2] + colours[1::2])
    return figure, panels


def ticks(axis: Any, labels: Sequence[str], most: int = 12) -> None:
    at = range(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(at, [labels[i] for i in at], fontsize=8, rotation=45 * (axis.axis_name == "x"))
    for label in axis.get_ticklabels() if axis.axis_name == "x" else ():
        label.set(ha="right", rotation_mode="anchor")


def heatmap(axes: Any, values: Any, labels: Sequence[str], x: str, y: str, scale: str, **style: Any) -> None:
    axes.figure.colorbar(axes.imshow(np.asarray(values), interpolation="nearest", **style), label=scale, shrink=0.8)
    ticks(axes.xaxis, labels)
    ticks(axes.yaxis, labels)
    axes.set(xlabel=x, ylabel=y)


def when(setup: Setup, steps: Any) -> list[str]:
    times = setup.series.times
    if times is None:
        return [f"step {step}" for step in np.asarray(steps)]
    padded = times[0] + setup.series.interval * np.asarray(steps)  # before the series starts
    moments = np.where(np.asarray(steps) < 0, padded, times[np.clip(steps, 0, len(times) - 1)])
    return [moment.strftime("%a %d %b %H:%M") for moment in moments.astype(object)]


def subject(setup: Setup) -> tuple[int, Tensor]:
    """What the figures show: a sensor of typical liveliness, and the busiest test window in the first day."""
    values = setup.timeline.values[setup.test[:288]].nan_to_num()
    spread = values.std(0, correction=0)
    return int(spread.argsort()[len(spread) * 3 // 4]), setup.test[values.sum(1).argmax()][None]


# ---- Stage 1 -------------------------------------------------------------------------------------------------------


def reconstruction(model: Autoencoder, setup: Setup) -> Figures:
    sensor, now = subject(setup)
    row = torch.tensor([model.breadth - 1 if model.spatial else sensor])
    history, visible, hidden, _ = pretrain.puzzle(model, setup.timeline, now, row, torch.Generator().manual_seed(1))
    truth, restored = model.rows(history.values)[0], model(history, visible, hidden)  # (length, L)
    guess = torch.full_like(truth, torch.nan).index_copy(0, hidden.flatten(), restored[0][0])
    ids, starts = setup.series.ids, when(setup, now + model.offsets[:, 0])
    if model.spatial:
        first = max(range(max(len(ids) - 23, 1)), key=lambda n: int(((n <= hidden) & (hidden < n + 24)).sum()))
        shown, labels, known = slice(first, first + 24), ids, int((model.offsets[-1] < 0).sum())
        truth, guess, title = truth[:, :known], guess[:, :known], f"{known} steps of each sensor from {starts[-1]}"
    else:
        shown, labels, title = slice(-72, None), starts, f"sensor {ids[sensor]}, patches of {truth.shape[1]} steps"
    figure, (axes,) = canvas(f"The {model.mask} autoencoder restores what is hidden: {title}")
    truth, guess, labels = truth[shown], guess[shown], labels[shown]
    span = 0.85 if model.spatial or model.cfg.by_day else 1  # a gap between patches that do not follow each other
    x = torch.arange(len(truth))[:, None] + span * torch.arange(truth.shape[1]) / truth.shape[1]
    styles = (truth, dict(color="0.25", lw=1)), (guess, dict(color="C3", lw=1.4))
    lines = [axes.plot(x.T.numpy(), y.T.numpy(), **style)[0] for y, style in styles]
    names = ["readings", "restored, where hidden (shaded)"]
    for patch in (~guess.isnan().all(1)).nonzero().flatten().tolist():
        axes.axvspan(patch, patch + span, color="C3", alpha=0.12, lw=0)
    if model.cfg.by_day and model.cfg.next_patch and not model.spatial:
        ahead = x[-1, model.task.input_len :]
        lines += axes.plot(ahead, restored[1][0, 0], color="C0", lw=1.4)
        names.append("its forecast")
    figure.legend(lines, names, fontsize=8, loc="outside lower center", ncols=3)
    ticks(axes.xaxis, labels, 24 if model.spatial else 12)
    axes.set(xlabel="sensor" if model.spatial else "start of the patch", ylabel=UNIT)
    yield f"reconstruction-{model.mask}", figure


def one_row(model: Autoencoder, setup: Setup) -> tuple[History, list[str], str]:
    sensor, now = subject(setup)
    history = pretrain.gather(
        model, setup.timeline, now, torch.tensor([model.breadth - 1 if model.spatial else sensor])
    )
    if model.spatial:
        return history, setup.series.ids, f"at {when(setup, now)[0]}"
    return history, when(setup, now + model.offsets[:, 0]), f"sensor {setup.series.ids[sensor]}"


def attention_weights(model: Autoencoder, history: History) -> Tensor:
    """The encoder's attention, averaged over layers and heads: (length, length). The fused kernel never forms it."""
    maps = []

    def record(layer: Layer, _: object, inputs: tuple[Tensor], output: Tensor) -> None:
        parts = layer.query(inputs[0]), output.chunk(2, -1)[0]
        q, k = (part.unflatten(-1, (layer.heads, -1)).transpose(1, 2) for part in parts)
        maps.append((q @ k.mT / q.shape[-1] ** 0.5).softmax(-1))

    layers = [layer for layer in model.encoder.layers if isinstance(layer, Layer)]
    hooks = [layer.key_value.register_forward_hook(partial(record, layer)) for layer in layers]
    model.represent(history, len(model.offsets), 2**20)
    for hook in hooks:
        hook.remove()
    return torch.cat(maps).mean((0, 1))


def attention(model: Autoencoder, setup: Setup) -> Figures:
    history, labels, where = one_row(model, setup)
    figure, (axes,) = canvas(f"Attention of the {model.mask} encoder, {where}", size=(6.6, 5.6))
    kind, weights = "sensor" if model.spatial else "patch", attention_weights(model, history)
    top = float(np.quantile(weights, 0.995))
    heatmap(axes, weights, labels, f"attended {kind}", f"attending {kind}", "mean over layers and heads", vmax=top)
    yield f"attention-{model.mask}", figure


def cosines(x: Tensor) -> Tensor:
    unit = torch.nn.functional.normalize(x, dim=-1)
    return unit @ unit.T


def similarity(model: Autoencoder, setup: Setup) -> Figures:
    history, labels, where = one_row(model, setup)
    alike = cosines(model.represent(history, len(model.offsets), 2**20)[0, 0])
    learned = model.positions is not None
    figure, axes = canvas(f"Patch similarity, {model.mask} encoder, {where}", 1, 2 + learned, (10 + 5 * learned, 4.4))
    for rank, patch in enumerate([len(labels) - 1, *alike[-1, :-1].argsort(descending=True)[:3].tolist()]):
        axes[0].plot(history.values[0, 0, patch], label=labels[patch], lw=1 if rank else 2.5)
    axes[0].set(title="the latest patch, and the most similar", xlabel="step in the patch", ylabel=UNIT)
    axes[0].legend(fontsize=8)
    heatmap(axes[1], alike, labels, "", "", "cosine of representations")
    if model.positions is not None:
        heatmap(axes[2], cosines(model.positions), labels, "", "", "cosine of learned positions")
    yield f"similarity-{model.mask}", figure


def positions(model: Autoencoder, setup: Setup) -> Figures:
    if model.positions is None:
        title = f"Positional encoding (eq. 1) of sensor {setup.series.ids[0]}"
        table = position_encoding(torch.arange(len(model.offsets))[None], torch.zeros(1, 1), model.cfg.dim)[0, 0]
    else:
        title, table = f"Learned positions of the {model.mask} encoder", model.positions
    figure, (axes,) = canvas(title, size=(8, 4))
    limit = float(table.abs().max())
    figure.colorbar(
        axes.imshow(table.detach(), aspect="auto", cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    )
    ticks(axes.yaxis, [str(offset) for offset in model.offsets[:, 0].tolist()])
    axes.set(xlabel="channel", ylabel="start of the patch, in steps from now")
    yield f"positions-{model.mask}", figure


# ---- Stage 2 -------------------------------------------------------------------------------------------------------


def learning_curves(run: Path) -> Figures:
    stages = {
        "stage 1": sorted(p.with_suffix(".csv") for p in run.glob("*.pt")),
        "stage 2": sorted(run.glob("*/log.csv")),
    }
    stages = {stage: found for stage, paths in stages.items() if (found := [path for path in paths if path.exists()])}
    if not stages:
        return
    figure, panels = canvas("Learning curves: validation MAE, and training loss (dotted)", 1, len(stages), (12, 4))
    for axes, (stage, paths) in zip(panels, stages.items(), strict=True):
        for path in paths:
            log = list(csv.DictReader(path.read_text().splitlines()))
            epoch, val, loss = ([float(row[key]) for row in log] for key in ("epoch", "val_mae", "train_loss"))
            (line,) = axes.plot(epoch, val, ".-", label=path.parent.name if path.name == "log.csv" else path.stem)
            axes.plot(epoch, loss, ":", color=line.get_color())
        axes.set(title=stage, xlabel="epoch", ylabel="MAE, original units")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend(**BESIDE)
    yield "learning-curves", figure


def errors_by_horizon(folders: list[Path], setup: Setup) -> Figures:
    figure, panels = canvas("Test error by horizon", 1, 3, (12, 3.8))
    minutes = setup.series.interval / 60
    for axes, metric in zip(panels, ("mae", "rmse", "mape"), strict=True):
        for folder in folders:
            errors = [step[metric] for step in json.loads((folder / "metrics.json").read_text())["test"]["by_horizon"]]
            axes.plot(np.arange(1, len(errors) + 1) * (minutes or 1), errors, ".-", label=folder.name)
        axes.set(
            xlabel="minutes ahead" if minutes else "steps ahead", ylabel=metric.upper() + " %" * (metric == "mape")
        )
    panels[-1].legend(**BESIDE)
    yield "error-by-horizon", figure


def forecasts(folders: list[Path], setup: Setup) -> Figures:
    """For each predictor, its runs with the fewest and with the most encoders, at the last horizon step."""
    sensor, _ = subject(setup)
    configs = {folder: json.loads((folder / "metrics.json").read_text())["config"] for folder in folders}
    same = [f for f, c in configs.items() if c["windows"] == [len(setup.train), len(setup.val), setup.data.horizon]]
    steps = (setup.test + setup.data.horizon - 1)[: max(2 * setup.timeline.slots, 96)]
    for model in dict.fromkeys(configs[folder]["model"] for folder in same):
        runs = sorted(
            (f for f in same if configs[f]["model"] == model), key=lambda f: len({*configs[f]["encoders"]} - {"none"})
        )
        figure, (axes,) = canvas(f"Sensor {setup.series.ids[sensor]}, forecast {setup.data.horizon} steps ahead")
        axes.plot(setup.timeline.values[steps, sensor], color="0.6", lw=0.8, label="readings")
        for folder in dict.fromkeys([runs[0], runs[-1]]):
            with np.load(folder / "test.npz") as test:
                axes.plot(test["prediction"][: len(steps), -1, sensor], lw=1.1, label=folder.name)
        ticks(axes.xaxis, when(setup, steps), 8)
        axes.set(ylabel=UNIT)
        figure.legend(fontsize=8, loc="outside lower center", ncols=3)
        yield f"forecast-{model.split(':')[-1]}", figure


def tsne(x: Tensor, steps: int = 400) -> Tensor:
    """t-SNE (van der Maaten and Hinton 2008) in its plain quadratic form, at a perplexity of up to 30."""
    others, distance = ~torch.eye(len(x), dtype=torch.bool), torch.cdist(x, x).square()
    distance, wanted = (distance / distance.mean()).where(others, torch.inf), np.log(min(30, max(len(x) / 3, 1)))
    sharpness = torch.zeros(len(x), 1)  # its logarithm, found by bisection
    for halving in range(20):
        entropy = torch.special.entr((-distance * sharpness.exp()).softmax(1)).sum(1, keepdim=True)
        sharpness += (entropy - wanted).sign() * 5 / 2**halving
    p = (-distance * sharpness.exp()).softmax(1)
    p, y = (p + p.T) / (2 * len(x)), 1e-2 * torch.randn(len(x), 2, generator=torch.Generator().manual_seed(0))
    velocity = torch.zeros_like(y)
    for step in range(steps):
        kernel = others / (1 + torch.cdist(y, y).square())
        pull = ((4 if step < 100 else 1) * p - kernel / kernel.sum()) * kernel
        velocity = 0.8 * velocity - len(x) / 4 * (pull.sum(1, keepdim=True) * y - pull @ y)
        y = y + velocity
    return y


def learned_by_predictor(folder: Path, setup: Setup) -> Figures:
    saved, ids = load_checkpoint(folder / "best.pt", "forecaster"), setup.series.ids
    if saved["config"]["model"] == "staeformer" and saved["config"]["adaptive"] == "full":
        table = saved["weights"]["predictor.adaptive"]  # (T, N, width)
        figure, axes = canvas(f"Adaptive embedding of {folder.name}", 1, 2, (11, 4.8))
        points, level = tsne(table.transpose(0, 1).flatten(1)), setup.timeline.values[setup.train].nanmean(0)
        figure.colorbar(axes[0].scatter(*points.T, c=level, s=18), label=f"mean {UNIT}")
        for name, point in list(zip(ids, points, strict=True))[:: len(ids) // 40 + 1]:
            axes[0].annotate(name, point, fontsize=6)
        axes[0].set(title="sensors (t-SNE)", xticks=[], yticks=[])
        labels = [str(step) for step in range(-len(table), 0)]
        heatmap(
            axes[1], table.flatten(1).corrcoef().view(len(table), -1), labels, "input step", "input step", "correlation"
        )
        yield f"adaptive-embedding-{folder.name}", figure
    if saved["config"]["model"] == "step" and saved["config"]["graph_learner"]:
        system, (_, now) = forecast.System(saved, setup.machine), subject(setup)
        learner: Any = system.model.predictor.learner
        edges = learner(system.batch(setup.timeline, now).encode("tsformer").flatten(2))[0].softmax(-1)[..., 0]
        road = setup.series.graph
        figure, axes = canvas(
            f"The graph of {folder.name} at {when(setup, now)[0]}", 1, 1 + (road is not None), (11, 4.8)
        )
        heatmap(axes[0], edges.fill_diagonal_(0), ids, "to sensor", "from sensor", "probability of an edge")
        if road is not None:
            heatmap(axes[1], road, ids, "to sensor", "from sensor", "weight in the road graph")
        yield f"learned-graph-{folder.name}", figure


def figures(run: Path, encoders: list[Path], folders: list[Path], setup: Setup) -> Figures:
    yield from learning_curves(run)
    for path in encoders:
        saved = load_checkpoint(path, "encoder")
        model = Autoencoder(path.stem, build(EncoderConfig, saved["config"]), Task(**saved["task"])).eval()
        model.load_state_dict(saved["weights"])
        for draw in (
            (reconstruction, attention) if model.spatial else (reconstruction, attention, similarity, positions)
        ):
            yield from draw(model, setup)
    if folders:
        yield from errors_by_horizon(folders, setup)
        yield from forecasts(folders, setup)
    for folder in folders:
        yield from learned_by_predictor(folder, setup)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Data flags, such as --data-dir, overrule the run's.")
    parser.add_argument("run", type=Path, help="a run's folder, such as runs/demo")
    args, rest = parser.parse_known_args(argv)
    require("plots", "drawing", "matplotlib")
    import matplotlib

    encoders = sorted(path for path in args.run.glob("*.pt") if not path.name.endswith(".last.pt"))
    folders = sorted(path.parent for path in args.run.glob("*/metrics.json"))
    if not encoders and not folders:
        raise UserError(f"{args.run} holds no encoder and no finished predictor: name a run's folder")
    sources = {path: load_checkpoint(path, "encoder") for path in encoders}
    sources |= {folder: load_checkpoint(folder / "best.pt", "forecaster") for folder in folders}
    flags = list(sources.values())[-1]["data"] | pretrain.parse(rest, __doc__, [pretrain.DataConfig], {})
    with contextlib.redirect_stdout(io.StringIO()):  # it would announce a preset, which need not be the run's
        setup = Setup(flags | {"out": str(args.run), "device": "cpu", "dtype": "float32"}, inherit=False)
    if other := [path for path, saved in sources.items() if saved["config"]["fingerprint"] != setup.fingerprint]:
        raise UserError(f"{other[0]} was made from other data than {setup.data.data}: point --data at the same")
    with torch.no_grad(), matplotlib.rc_context({"text.parse_math": False}):  # a $ in a sensor's id stays a $
        for name, figure in figures(args.run, encoders, folders, setup):
            if setup.data.data == "demo":
                figure.suptitle(f"{figure.get_suptitle()} (simulated)")
            pretrain.write(args.run / f"{name}.png", partial(figure.savefig, format="png", dpi=100))
            say(f"wrote {args.run / name}.png")


if __name__ == "__main__":
    pretrain.command(main)
