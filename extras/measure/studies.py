"""The rows that extras/ablate.py runs: the papers' studies, and those of a user's file."""

import shlex
import tomllib
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from data import UserError

BOTH = ("temporal", "spatial")
PUBLISHED = {  # test MAE on PEMS08: alone, and with both encoders
    "gwnet": (14.55, 13.44),
    "stid": (14.21, 13.53),
    "staeformer": (13.46, 13.30),
    "dcrnn": (15.21, 14.50),
    "mtgnn": (15.18, 14.84),
}


@dataclass
class Row:
    label: str
    model: str = "gwnet"
    encoders: tuple[str, ...] = BOTH
    stage1: str = ""  # flags; other encoders than the usual ones get a run folder of their own
    stage2: str = ""
    paper: float | None = None  # its test MAE on PEMS08
    shuffled: bool = False  # score it with the input steps in random order


def read_study(path: Path) -> list[Row]:
    """A table for each row: [label], and then any of model, encoders, stage1 and stage2."""
    if not path.is_file():
        raise UserError(f"no study {path}: name a .toml file, or {', '.join(STUDIES)}")
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig"))
        if not tables:
            raise ValueError("it has no row")
        return [_row_from(label, table) for label, table in tables.items()]
    except ValueError as error:
        raise UserError(f"{path} is no study, since {error}. See docs/forking.md") from None


def _row_from(label: str, table: object) -> Row:
    keys = "model", "encoders", "stage1", "stage2"
    if not isinstance(table, dict):
        raise ValueError(f"{label} stands before the first [label]")
    for key, value in table.items():
        if key not in keys or not isinstance(value, str):
            raise ValueError(
                f"[{label}] has {key} = {value!r}: a row has the texts {', '.join(keys)}"
            )
        shlex.split(value)
    encoders = shlex.split(table.get("encoders", " ".join(BOTH)))
    table["encoders"] = tuple(name for name in encoders if name != "none")
    return Row(label, **table)


def _alone_and_with_encoders() -> list[Row]:
    rows = []
    for model, (alone, with_both) in PUBLISHED.items():
        rows.append(Row(model, model, (), paper=alone))
        rows.append(Row(f"{model} + encoders", model, paper=with_both))
    return rows


_staeformer = partial(Row, model="staeformer", encoders=())
_step = partial(Row, model="step", encoders=("tsformer",))
_EACH_ENCODER = [
    Row("none", encoders=(), paper=14.55),
    Row("temporal", encoders=("temporal",)),
    Row("spatial", encoders=("spatial",)),
    Row("both", paper=13.44),
]

STUDIES = {
    "encoders": [*_EACH_ENCODER, Row("mixed", encoders=("mixed",))],
    # The last row reads as long a history, so what it lacks of the gain is due to pre-training.
    "pretraining": [
        *_EACH_ENCODER,
        Row("both, at their first weights", stage1="--epochs 0"),
    ],
    # Plain vectors for the sensor, the hour and the weekday: a departure from the paper.
    "tables": [
        Row("none", encoders=(), paper=14.55),
        Row("both", paper=13.44),
        Row("tables", encoders=(), stage2="--embeddings"),
        Row("tables + both", stage2="--embeddings"),
    ],
    "predictors": [
        *_alone_and_with_encoders(),
        Row("lags", "lags", ()),
        Row("lags + encoders", "lags"),
        _step("step", paper=14.00),
    ],
    "mask-ratio": [
        Row("0.25", stage1="--mask-ratio 0.25", paper=13.44),
        Row("0.5", stage1="--mask-ratio 0.5", paper=13.88),
        Row("0.75", stage1="--mask-ratio 0.75", paper=14.26),
    ],
    "history": [  # {days[n]} becomes the steps in n days
        Row("1 day", stage1="--history {days[1]}"),
        Row("3 days", stage1="--history {days[3]}"),
        Row("7 days", stage1="--history {days[7]}"),
        Row("14 days", stage1="--history {days[14]}"),
    ],
    "staeformer": [
        _staeformer("full", paper=13.46),
        _staeformer("no adaptive embedding", stage2="--adaptive none", paper=15.00),
        _staeformer("no calendar", stage2="--no-calendar", paper=15.00),
        _staeformer("no temporal layers", stage2="--no-temporal-layers", paper=13.83),
        _staeformer("no layers", stage2="--no-temporal-layers --no-spatial-layers", paper=19.96),
        _staeformer("sensor embedding", stage2="--adaptive sensor"),
        _staeformer("full, inputs shuffled", shuffled=True),
        _staeformer("sensor embedding, inputs shuffled", stage2="--adaptive sensor", shuffled=True),
    ],
    "step": [
        _step("full", paper=14.00),
        _step("no graph learner", stage2="--no-graph-learner"),
        _step("neighbours from the series", stage2="--neighbours-from series"),
        _step("dcrnn backend", stage2="--backend dcrnn"),
        *(_step(f"k = {k}", stage2=f"--neighbours {k}") for k in (5, 20)),
        *(_step(f"mask ratio {r}", stage1=f"--mask-ratio {r}") for r in (0.25, 0.5)),
    ],
}
