"""MTGNN (Wu et al. 2020): inception convolutions along time, and mix-hops on a learned graph."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from extras.predictors import NO_GRAPH
from model import Batch, Predictor, Task

KERNELS = (2, 3, 6, 7)
SATURATION = 3  # the paper's alpha, inside each tanh of the graph learner
SMALL = dict(channels=16, layers=2, dropout=0.0, batch=8)
FORM = dict(transposed=False)  # the release's model. Its first commits transposed, as BasicTS does
# The release's loss covers one more horizon step every 2,500 steps: 6.7 epochs of METR-LA, 4.4 of
# PEMS-BAY. On less data that would never reach the last steps, so we count in epochs.
SCHEDULE = dict(epochs=100, batch=64, weight_decay=1e-4, clip=5.0, curriculum=7)


class GraphLearner(nn.Module):
    """A directed graph in which each sensor keeps its k strongest edges."""

    def __init__(self, sensors: int, dim: int, k: int) -> None:
        super().__init__()
        self.k = min(k, sensors)
        self.embeddings = nn.Parameter(torch.randn(2, sensors, dim))
        self.maps = nn.ModuleList(nn.Linear(dim, dim) for _ in range(2))

    def forward(self) -> Tensor:
        m1 = (SATURATION * self.maps[0](self.embeddings[0])).tanh()
        m2 = (SATURATION * self.maps[1](self.embeddings[1])).tanh()
        scores = m1 @ m2.T
        scores = scores - scores.T  # antisymmetric, so an edge runs one way only
        top = scores.topk(self.k).indices  # before tanh, which would tie the strong edges at 1
        kept = torch.zeros_like(scores).scatter(1, top, 1.0)
        return (SATURATION * scores).tanh().relu() * kept


def mix_hop(
    x: Tensor, graph: Tensor, depth: int = 2, retain: float = 0.05, transposed: bool = False
) -> Tensor:
    """(N, B, steps, C) → x and its hops side by side. Each keeps some of x, against smoothing."""
    graph = graph + torch.eye(len(graph), device=graph.device)
    graph = graph / graph.sum(1, keepdim=True)
    if transposed:
        graph = graph.T
    hops = [x]
    for _ in range(depth):
        spread = (graph @ hops[-1].flatten(1)).view(x.shape)
        hops.append(retain * x + (1 - retain) * spread)
    return torch.cat(hops, -1)


class Block(nn.Module):
    def __init__(self, sensors: int, steps: int, cfg: "MTGNN.Config") -> None:
        super().__init__()
        channels = cfg.channels
        self.transposed = cfg.transposed
        outputs = 2 * channels // len(KERNELS)  # each branch's share of the filters and the gates
        self.branches = nn.ModuleList(nn.Linear(k * channels, outputs) for k in KERNELS)
        self.dropout = nn.Dropout(cfg.dropout)
        self.skip = nn.Linear(steps * channels, cfg.skip_width)
        self.along = nn.Linear(3 * channels, channels)
        self.against = nn.Linear(3 * channels, channels)
        self.norm = nn.LayerNorm([sensors, steps, channels])

    def inception(self, x: Tensor) -> Tensor:
        """Each kernel reads the end of the longest one's span, so all give the same steps."""
        channels = x.shape[-1]
        spans = x.unfold(2, KERNELS[-1], 1).mT.flatten(3)  # (N, B, steps, 7·C)
        pairs = zip(KERNELS, self.branches, strict=True)
        return torch.cat([branch(spans[..., -k * channels :]) for k, branch in pairs], -1)

    def forward(self, x: Tensor, graph: Tensor) -> tuple[Tensor, Tensor]:
        """(N, B, steps + 6, C) → (N, B, steps, C), and the skip (N, B, D')."""
        branches = self.inception(x)
        gated = self.dropout(branches[..., 0::2].tanh() * branches[..., 1::2].sigmoid())
        along = self.along(mix_hop(gated, graph, transposed=self.transposed))
        against = self.against(mix_hop(gated, graph.T, transposed=self.transposed))
        x = along + against + x[:, :, -gated.shape[2] :]
        return self.norm(x.transpose(0, 1)).transpose(0, 1), self.skip(gated.flatten(2))


class MTGNN(Predictor):
    @dataclass
    class Config:
        channels: int = 32  # of the layers; a multiple of 4
        layers: int = 3  # each shortens time by 6 steps
        skip_width: int = 64  # D', the hidden state
        end_width: int = 128  # of the output layers
        dropout: float = 0.3  # after each gated convolution
        graph_dim: int = 40  # of the graph learner's embeddings
        neighbours: int = 20  # k, the edges that each sensor keeps
        transposed: bool = False  # transpose the normalised graph: what a sensor sends sums to 1

        def __post_init__(self) -> None:
            if self.channels % len(KERNELS):
                multiple = f"a multiple of {len(KERNELS)}, one for each kernel"
                raise ValueError(f"--channels {self.channels} must be {multiple}")

        def idle(self) -> dict[str, str]:
            return NO_GRAPH

    presets = {
        "small": FORM | SMALL,
        "paper": FORM | SCHEDULE,
        "paper PEMS-BAY": dict(curriculum=4),
        "quick": SMALL,
        "cpu": SMALL,
    }

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        inputs = 2 if task.slots else 1
        shrink = KERNELS[-1] - 1
        span = max(task.input_len, cfg.layers * shrink + 1)
        steps = [span - shrink * depth for depth in range(1, cfg.layers + 1)]  # after each block
        self.slots = task.slots
        self.padding = span - task.input_len
        self.width = cfg.skip_width

        self.learner = GraphLearner(task.sensors, cfg.graph_dim, cfg.neighbours)
        self.start = nn.Linear(inputs, cfg.channels)
        self.dropout = nn.Dropout(cfg.dropout)
        self.blocks = nn.ModuleList(Block(task.sensors, left, cfg) for left in steps)
        self.first_skip = nn.Linear(span * inputs, self.width)
        self.last_skip = nn.Linear(steps[-1] * cfg.channels, self.width)
        self.end = nn.Linear(self.width, cfg.end_width)
        self.output = nn.Linear(cfg.end_width, task.horizon)

    def hidden(self, batch: Batch) -> Tensor:
        graph = self.learner()
        x = batch.features(self.slots).permute(2, 0, 1, 3)  # (N, B, T, 1 or 2)
        x = F.pad(x, (0, 0, self.padding, 0))
        state = self.first_skip(self.dropout(x).flatten(2))  # (N, B, D')
        x = self.start(x)  # (N, B, span, C)
        for block in self.blocks:
            x, skip = block(x, graph)
            state = state + skip
        return (state + self.last_skip(x.flatten(2))).transpose(0, 1)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        return self.output(self.end(state.relu()).relu()).mT
