"""Each sensor's error beside the baselines': where a model is of use, and where it is not."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from extras.serve.output import as_number, as_text
from harness.disk import write

Pair = tuple[Tensor, Tensor]  # a forecast and its target, each (B, H, N)


class SensorErrors:
    def __init__(self, ids: list[str]) -> None:
        self.ids = ids
        self.sums: dict[str, Tensor] = {}  # by forecaster: the errors and their count, (2, N)

    def noting(self, name: str, pieces: Iterable[Pair]) -> Iterator[Pair]:
        """Pass the pieces on, and add up their errors on the way."""
        sums = self.sums[name] = torch.zeros(2, len(self.ids), dtype=torch.float64)
        for forecast, target in pieces:
            sums[0] += (forecast.double() - target).abs().nansum((0, 1))
            sums[1] += target.isfinite().sum((0, 1))
            yield forecast, target

    def save(self, path: Path) -> None:
        """The largest error first. The first forecaster is the model, and the rest are baselines."""
        errors = {name: total / count for name, (total, count) in self.sums.items()}
        own, *baselines = errors.values()
        ratio = own / torch.stack(baselines).amin(0)
        columns = errors | {"over_best_baseline": ratio.where(ratio.isfinite(), torch.nan)}
        figures = torch.stack(list(columns.values()), dim=1).numpy().astype(np.float32)
        text = io.StringIO()
        table = csv.writer(text)
        table.writerow(["sensor", *columns])
        for sensor in np.argsort(-figures[:, 0], kind="stable"):
            table.writerow([as_text(self.ids[sensor]), *map(as_number, figures[sensor])])
        write(path, lambda file: file.write(text.getvalue().encode()))
