"""Released constants and small functions that nothing of ours reads any more."""

from datetime import timedelta
from typing import Any

import torch

from forecast import forecast_pairs
from harness.arguments import Settings, checked
from pretrain import cut_out, grid_of, muon_steps, newton_schulz

SMALL = dict(history=288, dim=32, layers=2, expand=2, dropout=0.0)
BRIEFLY = dict(epochs=3, steps=150, tokens=2048, lr=5e-3, beta2=0.95, clip=5.0, anneal=True)
PUBLISHED = dict(epochs=200, batch=4, beta2=0.95, clip=5.0, milestones=(50,), whole_histories=True)
LOST_PEER = ("Connection closed by peer", "Connection reset by peer")
RETRIES = (0.1, 0.3, 0.6)
SHARES = ("dropout", "beta2")
LARGE_BLOCK = 12 * 2**20
PATIENCE = timedelta(hours=6)
MOMENTUM = 0.95
ADAM_SIZE = 0.2
WARM_UP = 30
COOL_DOWN = 0.7
THIN = 16
FEWEST_PIECES = 8
INERTIA_PAIRS = 2**15
MOST_BYTES = 4e9
MOVED: dict[str, str] = {}


def check_range(name: str, value: Any, default: Any) -> None:
    checked(name, value, default)


@torch.no_grad()
def muon_step(weight: Any, state: Settings, group: Settings) -> None:
    muon_steps([weight], [state], group)


def orthogonalise(matrix: torch.Tensor) -> torch.Tensor:
    return newton_schulz(matrix[None])[0]


def get_batch(
    model: Any, timeline: Any, windows: torch.Tensor, count: int, whole: bool, generator: Any
) -> tuple[torch.Tensor, torch.Tensor]:
    now = timeline.send(windows[torch.randint(len(windows), (count,), generator=generator)])
    if whole:
        return timeline.history(now, model.cfg.history), now.new_zeros(count, 2)
    breadth, _ = grid_of(model, timeline)
    rows = torch.randint(breadth, (count,), generator=generator)
    return cut_out(model, timeline, now, timeline.send(rows))


def forecasts(model: Any, windows: Any, job: Any) -> list[tuple]:
    return list(map(tuple, forecast_pairs(model, windows, job)))
