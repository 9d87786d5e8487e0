"""Where `python forecast.py` goes with --predict or --score."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from extras.serve import picture
from extras.serve.models import SHIPPED, Untrained
from extras.serve.output import check_target, write_csv
from extras.serve.predict import answer, understand
from extras.serve.score import run_score
from harness.console import UserError, say
from harness.flags import Settings

DRAWN_LEVEL = 80.0  # if none is asked for


def run(flags: Settings) -> None:
    """`flags` are those that the user gave."""
    if "predict" in flags and "score" in flags:
        raise UserError("--predict and --score are two commands: give one of them")
    if "score" in flags:
        run_score(flags)
    else:
        run_predict(flags)


def run_predict(flags: Settings) -> None:
    source = flags["predict"]
    to = Path(flags.get("to", "forecast.csv"))
    if "data" in flags:
        check_target(to, flags["data"])
    request = understand(source, flags)
    can_draw = find_spec("matplotlib") is not None
    only_drawn = can_draw and not request.level and isinstance(request.model, Untrained)
    if only_drawn:
        request = request._replace(level=DRAWN_LEVEL)
    result = answer(request)
    write_csv(replace(result, lower=None, upper=None) if only_drawn else result, to, flags["data"])

    if can_draw:
        by = "encoders pre-trained on simulated data" if source == SHIPPED else source
        data = "the demo (simulated)" if flags["data"] == "demo" else Path(flags["data"]).name
        title = f"{data}: forecast by {by}"
        picture.draw(request.recent, result, request.level, title, to.with_suffix(".png"))
    else:
        say("for a picture of the forecast: pip install matplotlib")
