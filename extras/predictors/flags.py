"""forecast.py's flags beyond its own: a predictor's, and those of --predict and --score."""

from typing import Any

from extras.predictors import find, presets
from extras.serve.flags import Serving, Spans
from harness import Settings
from harness.arguments import parse_flags, peek


def parse(words: list[str], model: str, classes: list[Any], about: str | None) -> Settings:
    kind = find(model)
    apart = presets.namesakes(kind)
    classes = [*classes, kind.Config, Serving]
    if any(peek(words, name) for name in {"predict", "score"} - apart):
        classes = [Spans, *classes]
    return parse_flags(words, classes, about, presets.table(model, kind), apart)
