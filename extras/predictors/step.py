"""STEP (Shao et al. 2022): TSFormer's representations guide a discrete graph, in place of roads."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from data import UserError
from extras.predictors import dcrnn
from extras.predictors.dcrnn import DCRNN
from extras.predictors.gwnet import Departures, GraphWaveNet
from harness import Settings
from harness.arguments import build, names
from model import Batch, GWNet, Predictor, Task

KERNEL = 10  # of both convolutions on the whole series
FADE = 6  # the regulariser's weight is 1 for so many epochs, then 1/2, 1/3, ...

SIZES: Settings = dict(channels=16, dilations=(6, 3, 1, 1), skip_width=128, end_width=128)
SIZES |= dict(dropout=0.0, graph_dim=16, units=32, batch=8, expected_graph=True)
SMALL = SIZES | dict(embeddings=True, predict_change=True)
# The release's model.
FORM = dict(window_features=False, self_loops=True, nearest_overall=True, authors_backend=True)
FORM |= dict(authors_learner=True)
PAPER: Settings = dict(epochs=100, batch=32, lr=2e-3, weight_decay=1e-5, clip=5.0)
PAPER |= dict(warm_epochs=30, curriculum=3, milestones=(1, 18, 36, 54, 72))
FLOWS = dict(batch=16, clip=3.0, warm_epochs=0, curriculum=0)


def nearest(x: Tensor, k: int, overall: bool = False) -> Tensor:
    """(..., N, features) → (..., N, N), 1 for each row's k most similar other rows by cosine.

    With `overall`, for the k·N most similar pairs, in whichever rows they are.
    """
    sensors = x.shape[-2]
    x = F.normalize(x.float(), dim=-1)
    similarity = x @ x.mT - 3 * torch.eye(sensors, device=x.device)  # a row's own is now the least
    count = min(k, sensors - 1)
    if overall:
        similarity = similarity.flatten(-2)
        count *= sensors
    chosen = torch.zeros_like(similarity).scatter(-1, similarity.topk(count).indices, 1.0)
    return chosen.float().view(*x.shape[:-1], sensors)


class GraphLearner(nn.Module):
    """Two logits for each pair of sensors: an edge, or none."""

    def __init__(self, task: Task, cfg: "STEP.Config") -> None:
        super().__init__()
        dim = cfg.graph_dim
        lost = 2 * (KERNEL - 1)
        steps = max(task.train_steps, lost + 1)
        self.series = nn.Buffer(torch.zeros(task.sensors, 1, steps))  # so best.pt stands alone
        self.convolve = nn.Sequential()
        for inputs, outputs in ((1, 8), (8, 16)):
            self.convolve.extend([nn.Conv1d(inputs, outputs, KERNEL), nn.ReLU()])
            if cfg.authors_learner:
                self.convolve.append(nn.BatchNorm1d(outputs))
        self.convolve.append(nn.Flatten())
        self.whole = nn.Linear(16 * (steps - lost), dim)
        # That layer has over 100,000 inputs, so without a norm one Adam step can blow it up.
        self._norm: nn.Module = nn.LayerNorm(dim, elementwise_affine=False)
        if cfg.authors_learner:
            self._norm = nn.Sequential(nn.ReLU(), nn.BatchNorm1d(dim))
        self.recent = None
        if cfg.window_features:
            self.recent = nn.Linear(math.prod(task.encoders["tsformer"]), dim)
        self.sender = nn.Linear(dim, dim)
        self.receiver = nn.Linear(dim, dim, bias=False)
        self.logits = nn.Linear(dim, 2)
        self.remembered: Tensor | None = None
        self.register_load_state_dict_post_hook(GraphLearner.forget)

    def series_features(self) -> Tensor:
        """G: (N, dim). It costs more than a window's forecast, so scoring computes it once."""
        scoring = not (self.training or torch.is_grad_enabled())
        if scoring and self.remembered is not None:
            return self.remembered.to(self.series.device)
        features = self._norm(self.whole(self.convolve(self.series)))
        self.remembered = features if scoring else None
        return features

    def forget(self, *_: Any) -> None:
        self.remembered = None

    def train(self, mode: bool = True) -> "GraphLearner":
        self.forget()
        return super().train(mode)

    def forward(self, patches: Tensor | None) -> Tensor:
        """(B, N, P·D) → Θ (B or 1, N, N, 2)."""
        z = self.series_features()[None]
        if self.recent is not None:
            z = z + self.recent(patches).relu()
        # A linear layer on Z_i ‖ Z_j is the sum of one on each, which spares building the pairs.
        pairs = self.sender(z)[:, :, None] + self.receiver(z)[:, None]
        return self.logits(pairs.relu()).float()


class STEP(Predictor):
    @dataclass
    class Config(Departures):
        graph_dim: int = 100  # of the graph learner's features
        neighbours: int = 10  # k of the regulariser's nearest-neighbour graph
        temperature: float = 0.5  # of the Gumbel softmax
        window_features: bool = True  # add relu(FC(H)) to G, as the paper does and its release not
        graph_learner: bool = True  # ablation: learn the graph; without it, the road graph is used
        neighbours_from: Literal["representations", "series"] = "representations"  # ablation
        backend: Literal["gwnet", "dcrnn"] = "gwnet"  # ablation: the predictor around the graph
        units: int = 64  # of the dcrnn backend
        self_loops: bool = False  # add them to the sampled graph before it is normalised
        nearest_overall: bool = False  # the k·N most similar pairs, not k for each sensor
        authors_backend: bool = False  # the backend's graphs and first weights are its release's
        authors_learner: bool = field(default=False, kw_only=True)  # and so is the graph learner
        expected_graph: bool = field(default=False, kw_only=True)  # forecast on the edges' chances

        def idle(self) -> dict[str, str]:
            if self.backend == "dcrnn":
                reasons = dict.fromkeys(names(Departures), "the backend is dcrnn")
            else:
                reasons = {"units": "the backend is gwnet", "graph_limit": "step needs its graph"}
                if self.embeddings or self.predict_change:
                    reasons["authors_backend"] = "it has no --embeddings or --predict-change"
            if self.graph_learner:
                return reasons | dict.fromkeys(("graph", "graph_kind"), "step learns its graph")
            flags = ["graph_dim", "temperature", "window_features", "self_loops", "expected_graph"]
            flags += ["neighbours", "neighbours_from", "nearest_overall", "authors_learner"]
            return reasons | dict.fromkeys(flags, "there is no graph learner")

    presets = {
        "small": FORM | SIZES,
        "full": dict(expected_graph=True),
        "paper": FORM | PAPER,
        "paper PEMS04": FLOWS,
        "paper PEMS08": FLOWS,
        "paper METR-LA": dict(batch=64, lr=5e-3),
        "paper PEMS-BAY": dict(batch=64, lr=1e-3),
        "quick": SMALL,
        "cpu": SMALL,
    }

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        if "tsformer" not in task.encoders:
            remedy = "run pretrain.py --masks tsformer, then add --encoders tsformer"
            raise UserError(f"step needs its encoder: {remedy}")
        self.task = task
        self.cfg = cfg
        self.learner = None
        if cfg.graph_learner:
            if task.sensors < 2:
                remedy = "add --no-graph-learner"
                raise UserError(f"step learns a graph, which takes 2 sensors or more: {remedy}")
            self.learner = GraphLearner(task, cfg)
            # Any directed graph will do, to have the backend expect two supports.
            task = replace(task, graph=torch.ones(task.sensors, task.sensors).triu())
            self.footprint = max(self.footprint, 2 * task.sensors)  # each window has its graphs
            if cfg.window_features:  # and its pairs' features, and all patches' representations
                patches = math.prod(task.encoders["tsformer"])
                self.footprint = max(self.footprint, task.sensors * cfg.graph_dim, patches)
        self.backend: Any = self.make_backend(task)
        self.width = self.backend.width
        self.penalty: Tensor | float = 0.0  # the regulariser of the latest batch

    def make_backend(self, task: Task) -> GWNet | DCRNN:
        cfg = self.cfg
        if cfg.backend == "dcrnn":
            form = dcrnn.FORM | dict(chained=False) if cfg.authors_backend else {}
            return DCRNN(task, DCRNN.Config(cfg.units, **form))
        if cfg.authors_backend and not (cfg.embeddings or cfg.predict_change):
            return GWNet(task, cfg)
        return GraphWaveNet(
            task, build(GraphWaveNet.Config, vars(cfg) | dict(graph_limit=0, by_rows=True))
        )

    def prepare(self, values: Tensor) -> None:
        if self.learner is not None:
            scaled = (values.T - self.task.mean) / self.task.std
            self.learner.series[:, 0, -len(values) :] = scaled.nan_to_num()
            self.learner.forget()

    def sample_graph(self, batch: Batch) -> Tensor:
        """(B, N, N), without loops. Training draws it; a forecast draws nothing, so it repeats."""
        assert self.learner is not None
        cfg = self.cfg
        from_series = cfg.neighbours_from == "series"
        patches = None
        if cfg.window_features or (self.training and not from_series):
            patches = batch.encode("tsformer").flatten(2)  # too large to cache: (B, N, P·D)
        logits = self.learner(patches).expand(len(batch.inputs), -1, -1, -1)
        odds = logits[..., 0] - logits[..., 1]
        if self.training:
            compared = self.learner.series[:, 0] if from_series or patches is None else patches
            itself = 1 if cfg.authors_learner else 0  # theirs counts a sensor among its own k
            target = nearest(compared, cfg.neighbours - itself, cfg.nearest_overall)
            self.penalty = F.binary_cross_entropy_with_logits(odds, target.expand_as(odds))
            edges = F.gumbel_softmax(logits, cfg.temperature, hard=True)[..., 0]
        elif cfg.expected_graph:  # most drawn edges have a chance under a half, and they count too
            edges = odds.sigmoid()
        else:
            edges = (odds > 0).float()
        return edges * (1 - torch.eye(self.task.sensors, device=edges.device))

    def hidden(self, batch: Batch) -> Tensor:
        if self.learner is not None:
            graph = self.sample_graph(batch)
            if self.cfg.self_loops:
                graph = graph + torch.eye(self.task.sensors, device=graph.device)
            both = torch.stack([graph, graph.mT])
            walks = both / both.sum(-1, keepdim=True).clamp(min=1)  # (2, B, N, N)
            transposed = self.cfg.authors_learner and self.cfg.backend == "gwnet"  # DCRNN does it
            self.backend.roads = walks.mT if transposed else walks
        return self.backend.hidden(batch)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        output = self.backend.head(state, batch)
        if self.learner is not None:  # this batch's graph must not pass for a stored buffer
            self.backend.roads = self.backend.roads.new_empty(0).detach()
        return output

    def loss(self, prediction: Tensor, target: Tensor, batch: Batch) -> Tensor:
        early = 1 if self.cfg.authors_learner else 0  # theirs fades an epoch earlier
        fading = math.ceil((batch.epoch + early) / FADE)
        return super().loss(prediction, target, batch) + self.penalty / fading
