"""DCRNN (Li et al. 2018): a GRU encoder and decoder, with diffusion convolutions for products."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from data import UserError
from model import Batch, Predictor, Task, transitions

SMALL = dict(units=32, layers=1, sampling=20, lr=1e-2, batch=8)
FORM = dict(chebyshev=True, transposed=True, xavier=True, chained=True)  # the release's model
SCHEDULE = dict(
    epochs=100, batch=64, lr=1e-2, eps=1e-3, clip=5.0, milestones=(20, 30, 40, 50), decay=0.1
)
_ON_PEMS08 = dict(epochs=200, batch=16, lr=3e-3, clip=0.0, milestones=(80,), decay=0.3)  # STD-MAE's


class Cell(nn.Module):
    """One GRU layer. All its tensors are (N, B, ·)."""

    def __init__(
        self, inputs: int, units: int, supports: int, chebyshev: bool = False, chained: bool = False
    ) -> None:
        super().__init__()
        self.chebyshev = chebyshev
        self.chained = chained
        width = (1 + 2 * supports) * (inputs + units)
        self.gates = nn.Linear(width, 2 * units)
        self.candidate = nn.Linear(width, units)
        nn.init.ones_(self.gates.bias)  # start by remembering

    def hops(self, x: Tensor, supports: list[Tensor]) -> Tensor:
        """x, then for each support A·x and the second hop: A²·x, or Chebyshev's 2·A²·x - x."""
        hops = [x]
        for support in supports:
            product = "mn,nbc->mbc" if support.ndim == 2 else "bmn,nbc->mbc"  # STEP's: one a window
            first = torch.einsum(product, support, x)
            second = torch.einsum(product, support, first)
            hops += [first, 2 * second - x if self.chebyshev else second]
            if self.chained:
                x = first
        return torch.cat(hops, -1)

    def forward(self, x: Tensor, state: Tensor, supports: list[Tensor]) -> Tensor:
        gates = self.gates(self.hops(torch.cat([x, state], -1), supports))
        reset, update = gates.sigmoid().chunk(2, -1)
        candidate = self.candidate(self.hops(torch.cat([x, reset * state], -1), supports))
        return update * state + (1 - update) * candidate.tanh()


class DCRNN(Predictor):
    @dataclass
    class Config:
        units: int = 64  # of each GRU layer
        layers: int = 2  # in the encoder, and as many in the decoder
        sampling: int = 2000  # k: the decoder is fed the truth with chance k / (k + exp(step / k))
        chebyshev: bool = False  # hop by the Chebyshev recurrence, not by powers of the graph
        transposed: bool = False  # transpose the walks: what a sensor sends sums to 1
        xavier: bool = False  # start the cells from Xavier's weights, not torch's usual ones
        chained: bool = field(default=False, kw_only=True)  # walk back from the first hop forward

    presets = {
        "small": FORM | SMALL,
        "paper": FORM | SCHEDULE | dict(mlp_width=256),
        "paper PEMS08": _ON_PEMS08,
        "quick": SMALL,
        "cpu": SMALL,
    }

    def __init__(self, task: Task, cfg: Config) -> None:
        super().__init__()
        if task.graph is None:
            raise UserError("dcrnn needs a road graph: give --graph, or choose another --model")
        self.task = task
        self.cfg = cfg
        self.width = cfg.layers * cfg.units
        walks = transitions(task.graph)
        if cfg.chained:  # then the second walk adds hops even if it equals the first
            walks = walks.expand(2, -1, -1).clone()
        self.roads = nn.Buffer(walks, persistent=False)
        self.encoder = self.stack(2 if task.slots else 1)
        self.decoder = self.stack(1)
        self.output = nn.Linear(cfg.units, 1)

    def stack(self, inputs: int) -> nn.ModuleList:
        cfg = self.cfg
        widths = [inputs] + [cfg.units] * (cfg.layers - 1)
        form = len(self.roads), cfg.chebyshev, cfg.chained
        cells = [Cell(width, cfg.units, *form) for width in widths]
        if cfg.xavier:
            for cell in cells:
                nn.init.xavier_uniform_(cell.gates.weight)
                nn.init.xavier_uniform_(cell.candidate.weight)
                nn.init.zeros_(cell.candidate.bias)
        return nn.ModuleList(cells)

    def supports(self, batch: Batch) -> list[Tensor]:
        return list(self.roads.mT if self.cfg.transposed else self.roads)

    def advance(
        self, cells: nn.ModuleList, x: Tensor, states: list[Tensor], supports: list[Tensor]
    ) -> list[Tensor]:
        """One time step through a stack of cells: each reads the new state of the one below."""
        new_states = []
        for cell, state in zip(cells, states, strict=True):
            x = cell(x, state, supports)
            new_states.append(x)
        return new_states

    def truth_probability(self, step: Any) -> Any:
        """A number for an int. Under --compile the step is a tensor, and so is this."""
        k = self.cfg.sampling
        probability = k / (k + (torch.as_tensor(step, dtype=torch.float64) / k).exp())
        return probability if isinstance(step, Tensor) else float(probability)

    def hidden(self, batch: Batch) -> Tensor:
        """The encoder's final states, side by side."""
        supports = self.supports(batch)
        steps = batch.features(self.task.slots).permute(1, 2, 0, 3)  # (T, N, B, 1 or 2)
        states = [steps.new_zeros(*steps.shape[1:3], self.cfg.units)] * self.cfg.layers
        for x in steps:
            states = self.advance(self.encoder, x, states, supports)
        return torch.cat(states, -1).transpose(0, 1)

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        supports = self.supports(batch)
        states = list(state.transpose(0, 1).chunk(self.cfg.layers, -1))
        x = torch.zeros_like(states[0][..., :1])  # (N, B, 1)
        outputs = []
        for step in range(self.task.horizon):
            states = self.advance(self.decoder, x, states, supports)
            x = self.output(states[-1])
            outputs.append(x)
            if batch.target is not None:  # scheduled sampling; a missing truth is never fed
                truth = (batch.target[:, step].T[..., None] - self.task.mean) / self.task.std
                use_truth = torch.rand((), device=x.device) < self.truth_probability(batch.step)
                x = torch.where(use_truth & ~truth.isnan(), truth, x)
        return torch.cat(outputs, -1).permute(1, 2, 0)  # (B, H, N)
