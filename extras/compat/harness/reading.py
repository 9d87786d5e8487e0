"""harness.reading, as released. data.py has the readers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from data import MOST_SENSORS as MOST_SENSORS
from data import UserError, array_series, check_size, read_array, read_graph  # noqa: F401
from data import read_pems_edges as read_pems_edges
from extras.sources.download import download
from extras.trainer.sources import apply_flags  # noqa: F401

MOST_READINGS = 2e9


def fetch(path: Path) -> Path:
    if not path.exists():
        download(path)
    return path


def pick_channel(array: np.ndarray, channel: str) -> np.ndarray:
    return array_series(array, channel).values


def describe(series: Any) -> str:
    return str(series)


def check_shape(series: Any, shape: tuple[int, int], path: Path) -> None:
    if series.values.shape != shape or len(series.ids) != shape[1]:
        raise UserError(f"{path} is not of {path.parent.name}'s shape, {shape}")


def check_splits(values: np.ndarray, splits: Sequence[Tensor], horizon: int) -> None:
    for name, now in zip(("training", "validation", "test"), splits, strict=True):
        if np.isnan(values[int(now[0]) : int(now[-1]) + horizon]).all():
            raise UserError(f"every reading of the {name} split is missing")
