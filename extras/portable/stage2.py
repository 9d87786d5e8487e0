"""Stage 2 on a portable encoder: the predictor corrects the encoder's own forecast."""

import torch
from torch import Tensor, nn

from extras.portable.layers import MEDIAN
from extras.portable.profile import Profile
from extras.portable.rows import PATCH
from harness.flags import Settings
from model import Batch, Forecaster, Predictor, Task

FLAGS = 2  # in a representation: whether the sensor is never negative, and whether it counts
GATE_SPEED = 10  # the gate opens so much faster than a weight moves

# Epoch 0 is the encoder's forecast as it stands, so the result is never worse on validation.
CORRECTING: Settings = dict(validate_first=True, lr=1e-3)
GWNET: Settings = dict(predict_change=False, graph_limit=1024)
FORECASTING = {
    "quick": CORRECTING | dict(epochs=2, steps=200, pairs=200_000),
    "quick gwnet": GWNET,
    "cpu": CORRECTING | dict(epochs=3, steps=500, pairs=700_000),
    "cpu gwnet": GWNET,
}


def packed_width(horizon: int, state: int) -> int:
    return 2 * horizon + FLAGS + state


def pack(quantiles: Tensor, state: Tensor, profile: Profile) -> Tensor:
    """A representation: the median, its doubt, the flags, then the state. → (B, N, D)."""
    doubt = quantiles[..., MEDIAN + 1] - quantiles[..., MEDIAN - 1]  # between the quartiles
    flags = torch.stack([profile.floor == 0, profile.whole], dim=1).expand(len(state), -1, -1)
    return torch.cat([quantiles[..., MEDIAN], doubt, flags, state], dim=2)


class Correction(Forecaster):
    """Eq. 7 as ever, but the output moves the encoder's forecast, by a share of its own doubt.

    So each sensor is forecast at its own size, whatever the scaler of the whole network.
    """

    def __init__(self, predictor: Predictor, task: Task, keep: int, inner: int) -> None:
        nn.Module.__init__(self)
        self.predictor = predictor
        self.task = task
        self.mlps = nn.ModuleDict()
        for name, (_, dim) in task.encoders.items():
            width = dim - packed_width(task.horizon, 0)
            layers = nn.Linear(width, inner), nn.ReLU(), nn.Linear(inner, predictor.width)
            self.mlps[name] = nn.Sequential(*layers)
        self.source = "spatial" if "spatial" in task.encoders else "temporal"
        self.gate = nn.Parameter(torch.zeros(task.horizon, 1))  # shut at first

    def forward(self, batch: Batch) -> Tensor:
        horizon = self.task.horizon
        start = packed_width(horizon, 0)
        batch = batch._replace(target=None)  # a predictor that is fed its targets would copy them
        state = self.predictor.hidden(batch)  # eq. 6: (B, N, D')
        for name, mlp in self.mlps.items():
            state = state + mlp(batch.representations[name][..., start:])  # eq. 7
        correction = self.predictor.head(state, batch).float()  # (B, H, N)

        # It has seen too few sensors without their last readings to correct those.
        last = torch.arange(-PATCH, 0, device=state.device)
        awake = ~batch.history(last).isnan().all(2)[:, None]  # (B, 1, N)
        own = batch.representations[self.source][..., :start].mT
        median, doubt, never_negative, counts = own.split([horizon, horizon, 1, 1], dim=1)
        forecast = median + (GATE_SPEED * self.gate).tanh() * doubt * correction * awake
        forecast = forecast.where(never_negative == 0, forecast.clamp(min=0))
        return forecast if self.training else forecast.where(counts == 0, forecast.round())
