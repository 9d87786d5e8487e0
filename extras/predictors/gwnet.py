"""Graph WaveNet with our departures, which `quick` and `cpu` use. The paper's is model.GWNet."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from model import Batch, GWNet, Task


class Embeddings(nn.Module):
    """Learned vectors for the sensor and, where there is a calendar, the hour and the weekday."""

    def __init__(self, task: Task, dim: int) -> None:
        super().__init__()
        self.slots = max(task.slots, 1)
        self.sensor = nn.Embedding(task.sensors, dim)
        self.hour = nn.Embedding(24, dim)
        self.weekday = nn.Embedding(7, dim)
        for table in self.parameters():
            nn.init.normal_(table, std=0.02)

    def forward(self, sensors: Tensor, clock: Tensor) -> Tensor:
        """(B or 1, N) and (B, 2) → (B, N, D)."""
        hour = clock[:, :1] * 24 // self.slots
        return self.sensor(sensors) + (self.hour(hour) + self.weekday(clock[:, 1:]))


class GraphWaveNet(GWNet):
    """It also has torch's usual initial weights, and normalises its learned graph by rows."""

    @dataclass
    class Config(GWNet.Config):
        embeddings: bool = False  # departure: add learned sensor, hour and weekday vectors
        predict_change: bool = False  # departure: forecast the change from the last input
        # A keyword, so that STEP's settings, which follow, keep their places.
        graph_limit: int = field(default=0, kw_only=True)  # departure: most sensors with graphs

    def __init__(self, task: Task, cfg: Config) -> None:
        alone = 0 < cfg.graph_limit < task.sensors
        network = replace(task, sensors=1, graph=None) if alone else task
        with torch.random.fork_rng(devices=[]):  # all weights are drawn again below
            super().__init__(network, cfg)
        self.cfg = cfg
        self.alone = alone
        del self.end, self.output  # a stored optimiser's state has them after the embeddings
        nn.init.normal_(self.source)
        nn.init.normal_(self.target)
        for module in self.modules():
            if isinstance(module, nn.Linear):
                module.reset_parameters()
        self.embeddings = Embeddings(task, self.width) if cfg.embeddings else None
        self.end = nn.Linear(self.width, cfg.end_width)
        self.output = nn.Linear(cfg.end_width, task.horizon)

    def learned_graph(self) -> Tensor:
        return (self.source @ self.target.T).relu().softmax(-1)

    def hidden_alone(self, batch: Batch) -> Tensor:
        """Each sensor as a network of its own, so that no work grows with N²."""
        windows, _, sensors = batch.inputs.shape
        inputs = batch.inputs.mT.flatten(0, 1)[..., None]  # (B·N, T, 1)
        clock = batch.clock.repeat_interleave(sensors, dim=0)
        state = super().hidden(batch._replace(inputs=inputs, clock=clock))
        return state.reshape(windows, sensors, -1)

    def hidden(self, batch: Batch) -> Tensor:
        state = self.hidden_alone(batch) if self.alone else super().hidden(batch)  # (B, N, D')
        if self.embeddings is None:
            return state
        sensors = torch.arange(state.shape[1], device=state.device)
        return state + self.embeddings(sensors[None], batch.clock[:, -1])

    def head(self, state: Tensor, batch: Batch) -> Tensor:
        output = super().head(state, batch)
        return output + batch.inputs[:, -1:] if self.cfg.predict_change else output
