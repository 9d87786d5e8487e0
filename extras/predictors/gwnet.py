"""Graph WaveNet with our departures, which `quick` and `cpu` use. The paper's is model.GWNet."""

from dataclasses import dataclass, replace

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


@dataclass
class Departures(GWNet.Config):
    embeddings: bool = False  # departure: add learned sensor, hour and weekday vectors
    predict_change: bool = False  # departure: forecast the change from the last input
    graph_limit: int = 0  # departure: the most sensors that have graph convolutions; 0: any


# The longest dilation comes first, which leaves the fewest steps to convolve.
SLIM = dict(channels=16, dilations=(6, 3, 1, 1), skip_width=128, end_width=128, dropout=0.0)
SLIM |= dict(embeddings=True, predict_change=True, by_rows=True)


class GraphWaveNet(GWNet):
    """With every departure off, it is model.py's."""

    @dataclass
    class Config(Departures):
        """Graph WaveNet."""

        by_rows: bool = False  # departure: the learned graph's rows sum to 1; torch's first weights

    presets = {"quick": SLIM, "cpu": SLIM}

    def __init__(self, task: Task, cfg: Config) -> None:
        alone = 0 < cfg.graph_limit < task.sensors
        network = replace(task, sensors=1, graph=None) if alone else task
        with torch.random.fork_rng(devices=[], enabled=cfg.by_rows):  # then all are drawn again
            super().__init__(network, cfg)
        self.cfg = cfg
        self.alone = alone
        end, output = self.end, self.output
        del self.end, self.output  # an optimiser's state has them after the embeddings
        if cfg.by_rows:
            nn.init.normal_(self.source)
            nn.init.normal_(self.target)
            redraw(*self.modules())
        self.embeddings = Embeddings(task, self.width) if cfg.embeddings else None
        self.end, self.output = end, output
        if cfg.by_rows:
            redraw(end, output)

    def learned_graph(self) -> Tensor:
        if self.cfg.by_rows:
            return (self.source @ self.target.T).relu().softmax(-1)
        return super().learned_graph()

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


def redraw(*modules: nn.Module) -> None:
    for module in modules:
        if isinstance(module, nn.Linear):
            module.reset_parameters()
