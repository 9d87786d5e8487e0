"""From a command's words to its flags. --model and --masks decide which other flags there are."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from data import UserError
from harness import HAS_EXTRAS, Settings, from_extras
from harness.arguments import parse_flags, peek, words_of
from harness.checkpoints import encoder_name

PORTABLE_PRESETS = "quick", "cpu"
DEPARTURES = {"embeddings", "predict_change", "graph_limit", "by_rows"}  # from Graph WaveNet

Presets = dict[str, Settings]


def stage_1_flags(
    argv: Sequence[str] | None, classes: list[Any], about: str | None, presets: Presets
) -> Settings:
    words = words_of(argv)
    for mask in peek(words, "masks"):
        if ":" in mask:
            classes = [*classes, from_extras("encoders", mask).find("", mask).Config]
    return with_known_preset(parse_flags(words, classes, about, presets), presets)


def stage_2_flags(
    argv: Sequence[str] | None, classes: list[Any], about: str | None, presets: Presets, gwnet: Any
) -> Settings:
    """`gwnet` is the Config of the usual predictor."""
    words = words_of(argv)
    model = "".join(peek(words, "model")[:1]) or "gwnet"
    if model == "gwnet" and not HAS_EXTRAS:
        return with_known_preset(parse_flags(words, [*classes, gwnet], about, presets), presets)
    if model == "gwnet" and {"-h", "--help"}.isdisjoint(words):
        with suppress(UserError):  # extras/ may know the flag, and else says what is wrong
            return with_known_preset(parse_flags(words, [*classes, gwnet], about), presets)
    more = from_extras("predictors.flags", f"--model {model}")
    return with_known_preset(more.parse(words, model, classes, about), presets)


def with_known_preset(flags: Settings, presets: Presets) -> Settings:
    """A --preset or a --dtype of auto is as good as none."""
    left_to_us = [name for name in ("preset", "dtype") if flags.get(name) == "auto"]
    flags = {name: value for name, value in flags.items() if name not in left_to_us}
    known = [*dict.fromkeys(name.split()[0] for name in presets), *PORTABLE_PRESETS]
    if flags.get("preset", "small") not in known:
        raise UserError(f"--preset {flags['preset']} is unknown: choose {', '.join(known)}")
    return flags


def family_of(name: str, preset: str, flags: Settings) -> str:
    """Whose code a new encoder of this name is: the paper's, our portable one's, or a user's."""
    for mask in flags.get("masks", ()):
        if ":" in mask and encoder_name(mask) == name:
            return os.path.abspath(mask)
    is_portable = preset in PORTABLE_PRESETS and name in ("temporal", "spatial")
    return "portable" if is_portable else "paper"
