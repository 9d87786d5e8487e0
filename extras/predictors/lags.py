"""A fair baseline for a method that reads days: STID, also given the same hours of earlier days."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from data import DAY, UserError
from extras.predictors.stid import STID
from harness.messages import say
from model import Batch, Task


class Lags(STID):
    @dataclass
    class Config(STID.Config):
        lag_days: tuple[int, ...] = (1, 2, 7)  # read the window's T + H steps so many days earlier

    def __init__(self, task: Task, cfg: Config) -> None:
        if not task.interval:
            raise UserError("lags needs to know how long a day is: give --interval")
        lags = []
        for days in dict.fromkeys(cfg.lag_days):
            lag = round(days * DAY / task.interval)
            if lag < task.train_steps:
                lags.append(lag)
            else:
                reason = "the training split never reaches that far back"
                say(f"note: the lag of {days} days is dropped, since {reason}")
        window = torch.arange(-task.input_len, task.horizon)
        offsets = window - torch.tensor(lags).long()[:, None]  # (lags, T + H)

        weekdays = task.weekdays or 1  # without dates, every day counts as the same weekday
        features = task.input_len + offsets.numel() + len(lags)
        super().__init__(replace(task, weekdays=weekdays), cfg, features)
        self.mean = task.mean
        self.std = task.std
        self.reach = max(lags, default=0) + task.input_len
        self.offsets = nn.Buffer(offsets, persistent=False)

    def features(self, batch: Batch) -> Tensor:
        """The inputs, each earlier reading against the last input, and how much of each is known."""
        inputs = batch.inputs.mT  # (B, N, T)
        earlier = (batch.history(self.offsets) - self.mean) / self.std  # (B, N, lags, T + H)
        change = (earlier - inputs[..., -1:, None]).nan_to_num()
        known = (~earlier.isnan()).float().mean(-1)
        return torch.cat([inputs, change.flatten(2), known], -1)
