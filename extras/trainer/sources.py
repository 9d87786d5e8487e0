"""data.py's readers with the flags of tables, and its way to the readers in extras/."""

import argparse
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np

import data
from data import DataArgs, Series, released
from data import array_series as array_series
from extras.trainer.data_flags import DataFlags
from extras.trainer.flags import Parser
from extras.trainer.seams import extra
from harness.arguments import NotHere, Settings, argument_options, build, names, spelled


@dataclass
class DataConfig(DataFlags):
    """--data and its kin. A benchmark brings the field's conventions."""


def load(cfg: DataConfig) -> Series:
    return _with_zone(data.load(cfg), cfg)


def apply_flags(series: Any, cfg: DataFlags) -> None:
    data.apply_flags(series, cfg)
    _with_zone(series, cfg)


def _with_zone(series: Series, cfg: DataFlags) -> Series:
    if series.times is not None:
        series.zone = series.zone or cfg.time_zone
    return series


# ---- What the scripts ask for, when --data or --graph is a table ---------------------------------


def _take_table_flags(words: list[str]) -> tuple[Settings, list[str]]:
    """The flags among these words that say how to read a table, and the other words."""
    parser = Parser(add_help=False, exit_on_error=False)
    kinds = get_type_hints(DataConfig)
    for name in names(DataConfig) - names(DataArgs) - {"period"}:
        parser.add_argument(spelled(name), **argument_options(kinds[name]))
    try:
        given, others = parser.parse_known_args(words)
    except argparse.ArgumentError as error:  # it may be a flag of a user's predictor
        raise NotHere(error) from None
    flags = {name: tuple(x) if isinstance(x, list) else x for name, x in vars(given).items()}
    return flags, others


def _whole(cfg: DataArgs) -> Any:
    return cfg if isinstance(cfg, DataFlags) else build(DataConfig, cfg.table_flags | asdict(cfg))


def _read_table(path: Path, cfg: DataArgs) -> Series:
    whole = _whole(cfg)
    return _with_zone(extra("sources.readers", f"reading {path}").read_readings(path, whole), whole)


def _read_other_graph(path: Path, ids: list[str], cfg: DataArgs) -> np.ndarray:
    return extra("sources.graphs", f"reading {path}").read_graph(path, ids, _whole(cfg))


__getattr__ = partial(released, __name__)
