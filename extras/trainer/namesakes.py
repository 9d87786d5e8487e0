"""A predictor's setting keeps its name when a later release adds a flag of that name.

The flag, and the name in a checkpoint's flat `config`, are then the predictor's. Our setting of
that name has no flag: it keeps its default or the preset's value, and is stored as "stdmae.NAME".
"""

from typing import Any

from harness.arguments import Settings, names

_OURS = "stdmae."
# Stage 2's flags in the first release. A predictor's field of such a name shares our value.
_FIRST_FLAGS = """
    data data_dir graph graph_kind interval start_time missing channel split input_len horizon
    time_column sensor_column keep_columns drop_columns header date_order decimal encoding sheet
    out preset seed device dtype compile resume overwrite
    model encoders name keep mlp_width curriculum warm_epochs history mask_ratio predict to
    epochs steps batch optimizer lr weight_decay beta2 eps clip milestones decay anneal patience
"""
_SHARED = frozenset(_FIRST_FLAGS.split())


def _taken(config: Any, *ours: Any) -> set[str]:
    """The names that a predictor's `config` class takes from these classes of ours."""
    return (names(config) & names(*ours)) - _SHARED


def _set_aside(ours: Settings, taken: set[str]) -> Settings:
    """Our settings, fit to be merged with the predictor's."""
    return {_OURS + name if name in taken else name: value for name, value in ours.items()}


def _only_ours(merged: Settings, taken: set[str]) -> Settings:
    """The way back from such a merger."""
    return {name.removeprefix(_OURS): value for name, value in merged.items() if name not in taken}
