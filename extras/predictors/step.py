"""STEP (Shao et al. 2022): TSFormer's representations guide a discrete graph, which stands in for the road graph."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from data import UserError
from extras.predictors.dcrnn import DCRNN
from extras.predictors.gwnet import GraphWaveNet
from model import Batch, Predictor, Task

SMALL: dict[str, Any] = dict(channels=16, dilations=(6, 3, 1, 1), skip_width=128, end_width=128, dropout=0.0, batch=8)
SMALL |= dict(embeddings=True, predict_change=True, graph_dim=16, units=32)
PAPER: dict[str, Any] = dict(epochs=100, batch=32, lr=2e-3, weight_decay=1e-5, clip=5.0, warm_epochs=30, curriculum=3)


def nearest(x: Tensor, k: int) -> Tensor:
    """(..., N, features) → (..., N, N), 1 for each row's k most similar other rows by cosine."""
    x = F.normalize(x.float(), dim=-1)
    similarity = x @ x.mT - 3 * torch.eye(x.shape[-2], device=x.device)  # a row's own is now the least
    return torch.zeros_like(similarity).scatter(-1, similarity.topk(min(k, x.shape[-2] - 1)).indices, 1.0).float()


class GraphLearner(nn.Module):
    """Two logits for each pair of sensors: an edge, or none."""

    series: Tensor

    def __init__(self, task: Task, cfg: "STEP.Config") -> None:
        super().__init__()
        dim, steps = cfg.graph_dim, max(task.train_steps, 19)
        self.register_buffer("series", torch.zeros(task.sensors, 1, steps))  # kept, so that best.pt stands alone
        self.convolve = nn.Sequential(nn.Conv1d(1, 8, 10), nn.ReLU(), nn.Conv1d(8, 16, 10), nn.ReLU(), nn.Flatten())
        self.whole = nn.Linear(16 * (steps - 18), dim)
        self.recent = nn.Linear(math.prod(task.encoders["tsformer"]), dim) if cfg.window_features else None
        self.sender, self.receiver, self.logits = (
            nn.Linear(dim, dim),
            nn.Linear(dim, dim, bias=False),
            nn.Linear(dim, 2),
        )

    def forward(self, patches: Tensor | None) -> Tensor:  # (B, N, P·D) → Θ (B|1, N, N, 2)
        # G. Its layer has over 100,000 inputs, so that one Adam step can blow it up: hence the normalisation.
        z = F.layer_norm(self.whole(self.convolve(self.series)), (self.whole.out_features,))[None]
        if self.recent is not None:
            z = z + self.recent(patches).relu()
        # A linear layer on Z_i ‖ Z_j is the sum of one on each, which spares building the pairs.
        return self.logits((self.sender(z)[:, :, None] + self.receiver(z)[:, None]).relu()).float()


class STEP(Predictor):
    @dataclass
    class Config(GraphWaveNet.Config):
        graph_dim: int = 100  # of the graph learner's features
        neighbours: int = 10  # k of the regulariser's nearest-neighbour graph
        temperature: float = 0.5  # of the Gumbel softmax
        window_features: bool = True  # add relu(FC(H)) to G, as the paper does; its release leaves that out
        graph_learner: bool = True  # ablation: learn the graph; without it, the road graph is used
        neighbours_from: Literal["representations", "series"] = "representations"  # ablation: the regulariser's target
        backend: Literal["gwnet", "dcrnn"] = "gwnet"  # ablation: the predictor around the graph
        units: int = 64  # of the dcrnn backend

    presets = {"quick": SMALL, "cpu": SMALL, "paper": PAPER | dict(milestones=(1, 18, 36, 54, 72))}

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        if "tsformer" not in task.encoders:
            raise UserError("step needs its encoder: run pretrain.py --masks tsformer, then add --encoders tsformer")
        self.task, self.cfg, self.learner = task, cfg, GraphLearner(task, cfg) if cfg.graph_learner else None
        if cfg.graph_learner:  # any directed graph will do, to have the backend expect two supports
            if task.sensors < 2:
                raise UserError("step learns a graph, which takes 2 sensors or more: add --no-graph-learner")
            task = replace(task, graph=torch.ones(task.sensors, task.sensors).triu())
        self.backend = GraphWaveNet(task, cfg) if cfg.backend == "gwnet" else DCRNN(task, DCRNN.Config(cfg.units))
        self.width = self.backend.width
        self.penalty: Tensor | float = 0.0  # the regulariser of the latest batch

    def prepare(self, values: Tensor) -> None:
        if self.learner is not None:
            self.learner.series[:, 0, -len(values) :] = ((values.T - self.task.mean) / self.task.std).nan_to_num()

    def sample_graph(self, batch: Batch) -> Tensor:
        """(B, N, N) of 0 and 1, without loops: drawn in training, and else the likelier choice for each edge."""
        assert self.learner is not None
        cfg, from_series = self.cfg, self.cfg.neighbours_from == "series"
        wanted = cfg.window_features or (self.training and not from_series)
        patches = batch.encode("tsformer").flatten(2) if wanted else None  # too large to cache: encoded for each batch
        logits = self.learner(patches).expand(len(batch.inputs), -1, -1, -1)
        if self.training:
            target = nearest(self.learner.series[:, 0] if from_series or patches is None else patches, cfg.neighbours)
            odds = logits[..., 0] - logits[..., 1]
            self.penalty = F.binary_cross_entropy_with_logits(odds, target.expand_as(odds))
            edges = F.gumbel_softmax(logits, cfg.temperature, hard=True)[..., 0]
        else:
            edges = (logits[..., 0] > logits[..., 1]).float()
        return edges * (1 - torch.eye(self.task.sensors, device=edges.device))

    def hidden(self, batch: Batch) -> Tensor:
        if self.learner is not None:
            graph = self.sample_graph(batch)
            both = torch.stack([graph, graph.mT])
            self.backend.roads = both / both.sum(-1, keepdim=True).clamp(1)  # (2, B, N, N)
        return self.backend.hidden(batch)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        output = self.backend.head(state, batch)
        if self.learner is not None:  # this batch's graph is done with, and must not pass for a stored buffer
            self.backend.roads = self.backend.roads.new_empty(0).detach()
        return output

    def loss(self, prediction: Tensor, target: Tensor, batch: Batch) -> Tensor:
        return super().loss(prediction, target, batch) + self.penalty / math.ceil(batch.epoch / 6)
