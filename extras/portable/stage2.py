"""Stage 2 on a portable encoder: the predictor corrects the encoder's own forecast."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from extras.portable.layers import MEDIAN, doubt_of
from extras.portable.profile import Profile
from extras.portable.rows import PATCH
from model import Batch, Forecaster, Predictor, Task

GATE_SPEED = 10  # the gate opens so much faster than a weight moves


class Packed(NamedTuple):
    """The shape of a representation that begins with a forecast."""

    patches: int
    dim: int


def forecast_width(horizon: int) -> int:
    return 2 * horizon + 2


def pack(quantiles: Tensor, state: Tensor, profile: Profile) -> Tensor:
    """The median, its doubt, two flags of the sensor's, and then the state: (B, N, D)."""
    flags = torch.stack([profile.floor == 0, profile.whole], dim=1).expand(len(state), -1, -1)
    return torch.cat([quantiles[..., MEDIAN], doubt_of(quantiles), flags, state], dim=2)


class Correction(Forecaster):
    """Eq. 7 as ever, but the output moves the encoder's forecast, by a share of its own doubt.

    So each sensor is forecast at its own size, whatever the scaler of the whole network.
    """

    def __init__(self, predictor: Predictor, task: Task, keep: int, inner: int) -> None:
        portable = [name for name, shape in task.encoders.items() if isinstance(shape, Packed)]
        start = forecast_width(task.horizon)
        states = {name: (1, task.encoders[name][1] - start) for name in portable}
        super().__init__(predictor, replace(task, encoders=task.encoders | states), keep, inner)
        self.starts = dict.fromkeys(portable, start)  # where the state begins
        self.source = "spatial" if "spatial" in portable else "temporal"
        self.gate = nn.Parameter(torch.zeros(task.horizon, 1))  # shut at first

    def forward(self, batch: Batch) -> Tensor:
        batch = batch._replace(target=None)  # a predictor that is fed its targets would copy them
        state = self.predictor.hidden(batch)  # eq. 6: (B, N, D')
        for name, mlp in self.mlps.items():
            start = self.starts.get(name, 0)
            state = state + mlp(batch.representations[name][..., start:])  # eq. 7
        correction = self.predictor.head(state, batch).float()  # (B, H, N)

        horizon = self.task.horizon
        own = batch.representations[self.source][..., : forecast_width(horizon)].mT
        median, doubt, never_negative, counts = own.split([horizon, horizon, 1, 1], dim=1)
        # The predictor has seen too few sensors without their last readings to correct those.
        last_patch = batch.history(torch.arange(-PATCH, 0, device=state.device))
        awake = ~last_patch.isnan().all(2)[:, None]  # (B, 1, N)
        forecast = median + (GATE_SPEED * self.gate).tanh() * awake * doubt * correction
        forecast = forecast.where(never_negative == 0, forecast.clamp(min=0))
        return forecast if self.training else forecast.where(counts == 0, forecast.round())
