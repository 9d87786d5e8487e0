"""The figures of one masked autoencoder: what it restores, attends to and finds alike."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from extras.plots.drawing import BELOW, UNIT, Figures, canvas, heatmap, ticks
from extras.plots.views import View
from harness.run import Run
from model import position_encoding

SHOWN_PATCHES = 72
SHOWN_SENSORS = 24
APART = 0.85  # the share of its place that a patch takes, if the next one does not follow it
BRIGHTEST = 0.995  # the quantile of attention weights at which the colours end


def _most_hidden(hidden: Tensor, sensors: int) -> slice:
    """The run of neighbouring sensors that has the most hidden ones."""

    def count(first: int) -> int:
        return int(((first <= hidden) & (hidden < first + SHOWN_SENSORS)).sum())

    first = max(range(max(sensors - SHOWN_SENSORS, 0) + 1), key=count)
    return slice(first, first + SHOWN_SENSORS)


def reconstruction(model: Any, run: Run) -> Figures:
    row = View(model, run)
    restored = row.restore()
    truth = row.values  # (length, L)
    guess = torch.full_like(truth, torch.nan).index_copy(0, restored.hidden, restored.guess)
    steps = truth.shape[1]
    if model.spatial:
        shown = _most_hidden(restored.hidden, len(truth))
        title = f"{steps} steps of each sensor from {row.starts()[-1]}"
    else:
        shown = slice(-SHOWN_PATCHES, None)
        title = f"{row.where()}, patches of {steps} steps"
    truth = truth[shown]
    guess = guess[shown]

    figure, (axes,) = canvas(f"Restored by the {row.mask} autoencoder: {title}")
    apart = model.spatial
    span = APART if apart else 1
    x = torch.arange(len(truth))[:, None] + span * torch.arange(steps) / steps

    def draw(patches: Tensor, **style: Any) -> Any:
        points = (x.T, patches.T) if apart else (x.flatten(), patches.flatten())
        return axes.plot(*(axis.numpy() for axis in points), **style)[0]

    lines = {
        "readings": draw(truth, color="0.25", lw=1),
        "restored, where hidden (shaded)": draw(guess, color="C3", lw=1.4),
    }
    for patch in (~guess.isnan().all(1)).nonzero().flatten().tolist():
        axes.axvspan(patch, patch + span, color="C3", alpha=0.12, lw=0)
    figure.legend(lines.values(), lines.keys(), **BELOW)
    ticks(axes.xaxis, row.labels()[shown], SHOWN_SENSORS if model.spatial else 12)
    axes.set(xlabel="sensor" if model.spatial else "start of the patch", ylabel=UNIT)
    yield f"reconstruction-{row.mask}", figure


def attention(model: Any, run: Run) -> Figures:
    """A map for each layer: in their mean, the first one's sharp peaks would hide all the rest."""
    row = View(model, run)
    layers = row.attention()  # (layers, length, length)
    token = "sensor" if model.spatial else "patch"
    title = f"Attention of the {row.mask} encoder, {row.where()}"
    columns = min(len(layers), 2)
    rows = math.ceil(len(layers) / columns)
    figure, panels = canvas(title, rows, columns, (6 * columns, 5.2 * rows))
    captions = f"attended {token}", f"attending {token}", "mean over heads"
    for number, weights in enumerate(layers):
        brightest = float(np.quantile(weights, BRIGHTEST))
        heatmap(panels[number], weights, row.labels(), *captions, vmax=brightest)
        panels[number].set_title(f"layer {number + 1}")
    for unused in panels[len(layers) :]:
        unused.remove()
    yield f"attention-{row.mask}", figure


def cosines(x: Tensor) -> Tensor:
    unit = F.normalize(x, dim=-1)
    return unit @ unit.T


def similarity(model: Any, run: Run) -> Figures:
    row = View(model, run)
    labels = row.labels()
    alike = cosines(row.represent())
    maps = {"cosine of representations": alike}
    if row.learned_positions is not None:
        maps["cosine of learned positions"] = cosines(row.learned_positions)
    title = f"Patch similarity, {row.mask} encoder, {row.where()}"
    figure, (curves, *panels) = canvas(title, 1, 1 + len(maps), (5 + 5 * len(maps), 4.4))

    curves.plot(row.values[-1], label=labels[-1], lw=2.5)
    for patch in alike[-1, :-1].argsort(descending=True)[:3].tolist():
        curves.plot(row.values[patch], label=labels[patch], lw=1)
    curves.set_title("the latest patch, and the most similar")
    curves.set(xlabel="step in the patch", ylabel=UNIT)
    curves.legend(fontsize=8)
    for axes, (scale, values) in zip(panels, maps.items(), strict=True):
        heatmap(axes, values, labels, "", "", scale)
    yield f"similarity-{row.mask}", figure


def positions(model: Any, run: Run) -> Figures:
    row = View(model, run)
    if row.learned_positions is None:
        title = f"Positional encoding (eq. 1) of sensor {run.series.ids[0]}"
        patches = torch.arange(len(row.offsets))[None]
        table = position_encoding(patches, torch.zeros(1, 1), model.cfg.dim)[0, 0]
    else:
        title = f"Learned positions of the {row.mask} encoder"
        table = row.learned_positions.detach()
    figure, (axes,) = canvas(title, size=(8, 4))
    limit = float(table.abs().max())
    colours = dict(cmap="RdBu_r", vmin=-limit, vmax=limit)
    image = axes.imshow(table.numpy(), aspect="auto", interpolation="nearest", **colours)
    figure.colorbar(image)
    ticks(axes.yaxis, [str(offset) for offset in row.offsets.tolist()])
    axes.set(xlabel="channel", ylabel="start of the patch, in steps from now")
    yield f"positions-{row.mask}", figure
