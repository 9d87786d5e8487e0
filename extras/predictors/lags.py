"""A fair baseline for a method that reads days of history: STID, also given the same hours of earlier days."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from data import DAY, UserError, say
from extras.predictors.stid import STID
from model import Batch, Task


class Lags(STID):
    @dataclass
    class Config(STID.Config):
        lag_days: tuple[int, ...] = (1, 2, 7)  # read the window's T + H steps this many days earlier

    offsets: Tensor

    def __init__(self, task: Task, cfg: Config) -> None:
        if not task.interval:
            raise UserError("lags needs to know how long a day is: give --interval")
        lags = {days: round(days * DAY / task.interval) for days in cfg.lag_days}
        for days in [days for days, lag in lags.items() if lag >= task.train_steps]:
            say(f"note: the lag of {days} days is dropped, since the training split never reaches that far back")
            del lags[days]
        offsets = torch.arange(-task.input_len, task.horizon) - torch.tensor([*lags.values()]).long()[:, None]
        # Without dates every day counts as the same weekday.
        super().__init__(replace(task, weekdays=task.weekdays or 1), cfg, task.input_len + offsets.numel() + len(lags))
        self.mean, self.std, self.reach = task.mean, task.std, max(lags.values(), default=0) + task.input_len
        self.register_buffer("offsets", offsets, persistent=False)

    def features(self, batch: Batch) -> Tensor:
        earlier = (batch.history(self.offsets) - self.mean) / self.std  # (B, N, lags, T + H)
        inputs = batch.inputs.mT
        change = (earlier - inputs[..., -1:, None]).nan_to_num().flatten(2)  # a missing reading: as the last input
        return torch.cat([inputs, change, (~earlier.isnan()).float().mean(-1)], -1)
