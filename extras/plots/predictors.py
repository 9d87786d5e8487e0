"""The figures of what a predictor learned: STAEformer's adaptive embedding, and STEP's graph."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from extras.plots.drawing import UNIT, Figures, canvas, heatmap, subject, when
from forecast import assemble
from harness import Settings
from harness.checkpoints import load_checkpoint, read_checkpoint
from harness.run import Run

PERPLEXITY = 30  # at most
EARLY_STEPS = 100  # of t-SNE, in which neighbours attract each other more
NAMED_SENSORS = 40  # at most


def _neighbourhoods(x: Tensor) -> Tensor:
    """For each point, the chance of picking each other one as its neighbour: (N, N)."""
    distance = torch.cdist(x, x).square()
    distance = (distance / distance.mean()).fill_diagonal_(torch.inf)
    wanted = math.log(min(PERPLEXITY, max(len(x) / 3, 1)))
    sharpness = torch.zeros(len(x), 1)  # its logarithm, found by bisection
    for halving in range(20):
        chances = (-distance * sharpness.exp()).softmax(1)
        entropy = torch.special.entr(chances).sum(1, keepdim=True)
        sharpness += (entropy - wanted).sign() * 5 / 2**halving
    return (-distance * sharpness.exp()).softmax(1)


def tsne(x: Tensor, steps: int = 400) -> Tensor:
    """t-SNE (van der Maaten and Hinton 2008) in its plain quadratic form: (N, ·) → (N, 2)."""
    p = _neighbourhoods(x)
    p = (p + p.T) / (2 * len(x))
    others = ~torch.eye(len(x), dtype=torch.bool)
    y = 1e-2 * torch.randn(len(x), 2, generator=torch.Generator().manual_seed(0))
    velocity = torch.zeros_like(y)
    for step in range(steps):
        kernel = others / (1 + torch.cdist(y, y).square())
        exaggeration = 4 if step < EARLY_STEPS else 1
        pull = (exaggeration * p - kernel / kernel.sum()) * kernel
        gradient = pull.sum(1, keepdim=True) * y - pull @ y
        velocity = 0.8 * velocity - len(x) / 4 * gradient
        y = y + velocity
    return y


def _adaptive_embedding(saved: Settings, name: str, run: Run) -> Any:
    table = saved["weights"]["predictor.adaptive"]  # (T, N, width)
    figure, (sensors, steps) = canvas(f"Adaptive embedding of {name}", 1, 2, (11, 4.8))
    points = tsne(table.transpose(0, 1).flatten(1)).numpy()
    level = run.timeline.values[run.train].nanmean(0).numpy()
    figure.colorbar(sensors.scatter(*points.T, c=level, s=18), label=f"mean {UNIT}")
    for n in range(0, len(points), len(points) // NAMED_SENSORS + 1):
        sensors.annotate(run.series.ids[n], points[n], fontsize=6)
    sensors.set(title="sensors (t-SNE)", xticks=[], yticks=[])

    labels = [str(step) for step in range(-len(table), 0)]
    correlation = table.flatten(1).corrcoef().view(len(table), -1)
    heatmap(steps, correlation, labels, "input step", "input step", "correlation")
    return figure


def _learned_graph(saved: Settings, name: str, run: Run) -> Any:
    system = assemble(saved, run.machine)
    predictor: Any = system.model.predictor
    _, now = subject(run)
    patches = system.encoders["tsformer"].encode(run.timeline, now, keep=0).flatten(2)
    edges = predictor.learner(patches)[0].softmax(-1)[..., 0]
    graphs = {"probability of an edge": edges.fill_diagonal_(0)}
    if run.series.graph is not None:
        graphs["weight in the road graph"] = run.series.graph
    title = f"The graph of {name} at {when(run, now)[0]}"
    figure, panels = canvas(title, 1, len(graphs), (11, 4.8))
    for axes, (scale, graph) in zip(panels, graphs.items(), strict=True):
        heatmap(axes, graph, run.series.ids, "to sensor", "from sensor", scale)
    return figure


def learned_by_predictor(folder: Path, run: Run) -> Figures:
    if not (folder / "best.pt").exists():  # --score leaves none
        return
    saved = read_checkpoint(folder / "best.pt", "forecaster")
    config = saved["config"]
    name = folder.name
    if config["model"] == "staeformer" and config["adaptive"] == "full":
        yield f"adaptive-embedding-{name}", _adaptive_embedding(saved, name, run)
    if config["model"] == "step" and config["graph_learner"]:
        saved = load_checkpoint(folder / "best.pt", "forecaster")
        yield f"learned-graph-{name}", _learned_graph(saved, name, run)
