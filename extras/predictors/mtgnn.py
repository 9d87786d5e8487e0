"""MTGNN (Wu et al. 2020): inception convolutions along time, and mix-hop propagation on a graph that it learns."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from model import Batch, Predictor, Task

KERNELS = (2, 3, 6, 7)
SMALL = dict(channels=16, layers=2, dropout=0.0, batch=8)


class GraphLearner(nn.Module):
    """A directed graph in which each sensor keeps its k strongest edges."""

    def __init__(self, sensors: int, dim: int, k: int) -> None:
        super().__init__()
        self.k, self.embeddings = min(k, sensors), nn.Parameter(torch.randn(2, sensors, dim))
        self.maps = nn.ModuleList(nn.Linear(dim, dim) for _ in range(2))

    def forward(self) -> Tensor:
        m1, m2 = ((3 * linear(embedding)).tanh() for linear, embedding in zip(self.maps, self.embeddings, strict=True))
        scores = m1 @ m2.T
        scores = scores - scores.T  # antisymmetric, so an edge runs one way only
        top = scores.topk(self.k).indices  # ranked before tanh, which would tie the strong edges at 1
        return (3 * scores).tanh().relu() * torch.zeros_like(scores).scatter(1, top, 1.0)


def mix_hop(x: Tensor, graph: Tensor, depth: int = 2, retain: float = 0.05) -> Tensor:
    """(N, B, steps, C) → x and its hops side by side. Each hop keeps a little of x, against over-smoothing."""
    graph = graph + torch.eye(len(graph), device=graph.device)
    graph, hops = graph / graph.sum(1, keepdim=True), [x]
    for _ in range(depth):
        hops.append(retain * x + (1 - retain) * (graph @ hops[-1].flatten(1)).view(x.shape))
    return torch.cat(hops, -1)


class Block(nn.Module):
    def __init__(self, sensors: int, steps: int, cfg: "MTGNN.Config") -> None:
        super().__init__()
        channels = cfg.channels
        self.branches = nn.ModuleList(nn.Linear(k * channels, 2 * channels // len(KERNELS)) for k in KERNELS)
        self.dropout, self.skip = nn.Dropout(cfg.dropout), nn.Linear(steps * channels, cfg.skip_width)
        self.along, self.against = nn.Linear(3 * channels, channels), nn.Linear(3 * channels, channels)
        self.norm = nn.LayerNorm([sensors, steps, channels])

    def forward(self, x: Tensor, graph: Tensor) -> tuple[Tensor, Tensor]:  # (N, B, steps + 6, C) → (N, B, steps, C)
        # Each kernel reads the end of the longest one's span, which crops all branches to the same steps.
        spans = x.unfold(2, KERNELS[-1], 1).mT.flatten(3)  # (N, B, steps, 7·C)
        branches = torch.cat([linear(spans[..., -linear.weight.shape[1] :]) for linear in self.branches], -1)  # type: ignore[index]
        gated = self.dropout(branches[..., 0::2].tanh() * branches[..., 1::2].sigmoid())
        x = self.along(mix_hop(gated, graph)) + self.against(mix_hop(gated, graph.T)) + x[:, :, -gated.shape[2] :]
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

        def __post_init__(self) -> None:
            if self.channels % len(KERNELS):
                raise ValueError(
                    f"--channels {self.channels} must be a multiple of {len(KERNELS)}, one for each kernel"
                )

    presets = {"quick": SMALL, "cpu": SMALL, "paper": dict(epochs=100, batch=64, weight_decay=1e-4, clip=5.0)}

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        shrink, inputs = KERNELS[-1] - 1, 2 if task.slots else 1
        steps = max(task.input_len, cfg.layers * shrink + 1)
        self.slots, self.padding, self.width = task.slots, steps - task.input_len, cfg.skip_width
        self.learner = GraphLearner(task.sensors, cfg.graph_dim, cfg.neighbours)
        self.start, self.dropout = nn.Linear(inputs, cfg.channels), nn.Dropout(cfg.dropout)
        self.blocks = nn.ModuleList(Block(task.sensors, steps - shrink * (i + 1), cfg) for i in range(cfg.layers))
        self.first_skip = nn.Linear(steps * inputs, self.width)
        self.last_skip = nn.Linear((steps - shrink * cfg.layers) * cfg.channels, self.width)
        self.end, self.output = nn.Linear(self.width, cfg.end_width), nn.Linear(cfg.end_width, task.horizon)

    def hidden(self, batch: Batch) -> Tensor:
        x = F.pad(batch.features(self.slots).permute(2, 0, 1, 3), (0, 0, self.padding, 0))  # (N, B, steps, ·)
        graph, state, x = self.learner(), self.first_skip(self.dropout(x).flatten(2)), self.start(x)
        for block in self.blocks:
            x, skip = block(x, graph)
            state = state + skip
        return (state + self.last_skip(x.flatten(2))).transpose(0, 1)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        return self.output(self.end(state.relu()).relu()).mT
