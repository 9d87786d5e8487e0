"""What the portable encoders are told of one network. It is measured, not learned."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from data import Timeline
from extras.portable.layers import PROBABILITIES
from extras.portable.peers import KINSHIP, PEERS, find_peers
from extras.portable.rows import cycles

CHUNK = 64  # sensors at a time
SORTED = 2000  # a longer record is thinned for its quantiles
NEAR = 6  # steps: half a patch


class Profile(nn.Module):
    """Buffers only, so that it moves, saves and loads with the model that holds it."""

    def __init__(self, sensors: int) -> None:
        super().__init__()
        self.period = nn.Buffer(torch.zeros(2, dtype=torch.long))  # a day and a week, in steps
        self.floor = nn.Buffer(torch.zeros(sensors))  # 0, or -inf if it has been negative
        self.whole = nn.Buffer(torch.zeros(sensors, dtype=torch.bool))  # whether it counts
        self.climate = nn.Buffer(torch.zeros(sensors, len(PROBABILITIES)))  # its own quantiles
        self.unit = nn.Buffer(torch.ones(sensors))  # the error of a naive forecast
        self.peers = nn.Buffer(torch.zeros(sensors, PEERS, dtype=torch.long))
        self.kinship = nn.Buffer(torch.zeros(sensors, PEERS, KINSHIP))

    @classmethod
    def measure(cls, timeline: Timeline, steps: int, period: Sequence[int]) -> "Profile":
        """From the first `steps` steps alone."""
        device = timeline.device
        profile = cls(len(timeline.sensors)).to(device)
        profile.period.copy_(torch.tensor(period))
        end = torch.tensor([steps], device=device)
        everything = torch.arange(-steps, 0, device=device)[None]
        probabilities = torch.tensor(PROBABILITIES, device=device)
        stride = steps // SORTED * 2 + 1  # odd, so that it meets many times of day
        for sensors in timeline.sensors.split(CHUNK):
            readings = timeline.past(end, everything, sensors[None])[0]  # (CHUNK, steps)
            profile.floor[sensors] = torch.where((readings < 0).any(1), -torch.inf, 0.0)
            fractions = readings.nan_to_num().frac().any(1)
            profile.whole[sensors] = ~fractions & ~readings.isnan().all(1)
            profile.climate[sensors] = readings[:, ::stride].nanquantile(probabilities, dim=1).T
            profile.unit[sensors] = naive_error(readings, profile.period)
        # A sensor that never reported is taken to be like the others.
        typical = profile.climate.nanmedian(0).values.nan_to_num()
        profile.climate.copy_(profile.climate.where(~profile.climate.isnan(), typical))
        profile.unit.add_(0.05 * profile.unit.median() + 1e-6)  # errors are divided by it
        peers, kinship = find_peers(timeline, steps, profile.period)
        profile.peers.copy_(peers)
        profile.kinship.copy_(kinship)
        return profile

    def possible(self, quantiles: Tensor, probabilities: Sequence[float]) -> Tensor:
        """Never below 0 for a sensor that never was, and a count's median is whole: (..., N, Q)."""
        median = torch.tensor(probabilities, device=quantiles.device) == 0.5
        quantiles = torch.where(self.whole[:, None] & median, quantiles.round(), quantiles)
        return quantiles.clamp(min=self.floor[:, None]) + 0.0  # turns -0 into 0


def naive_error(readings: Tensor, period: Tensor) -> Tensor:
    """The error of copying lately, yesterday or last week, at best: (N, steps) → (N,)."""
    lags = [NEAR, *map(int, cycles(period))]
    errors = [(readings[:, lag:] - readings[:, :-lag]).abs().nanmean(1) for lag in lags]
    best = torch.stack(errors).nan_to_num(torch.inf).amin(0).nan_to_num(posinf=0)
    return best.maximum(0.15 * errors[0].nan_to_num())  # a sensor may repeat last week exactly
