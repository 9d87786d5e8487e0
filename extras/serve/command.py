"""Where `python forecast.py` goes with --predict or --score."""

import sys
from contextlib import redirect_stdout
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from data import UserError
from extras.serve import picture, target
from extras.serve.effects.known import input_files
from extras.serve.models import SHIPPED, Untrained
from extras.serve.output import check_target, content_of, save
from extras.serve.predict import answer, understand
from extras.serve.receipts import is_as_written
from extras.serve.score import run_score
from harness import Settings
from harness.checks import note_unused
from harness.messages import say, stop

DRAWN_LEVEL = 80.0  # if none is asked for


def run(flags: Settings) -> None:
    """`flags` are those that the user gave."""
    theirs = {name: flags.pop(name) for name in list(flags) if name.startswith("Config.")}
    note_unused(theirs, (), "the model keeps the settings of its training")
    if "predict" in flags and "score" in flags:
        raise UserError("--predict and --score are two commands: give one of them")
    if "score" in flags:
        run_score(flags)
    else:
        run_predict(flags)


def run_predict(flags: Settings) -> None:
    to = target.table_path(flags.get("to", target.USUAL_NAME))
    try:
        with redirect_stdout(sys.stderr if target.is_stdout(to) else sys.stdout):
            _forecast_to(to, flags)
    except KeyboardInterrupt:
        stop(f"\nstopped: run the same command again{_stale(to)}", 130)
    except (UserError, OSError) as error:
        raise UserError(f"{error}{_stale(to)}") from None


def _stale(to: Path) -> str:
    return f"\n{to} is stale: it holds an earlier forecast" if is_as_written(to) else ""


def _forecast_to(to: Path, flags: Settings) -> None:
    source = flags["predict"]
    sources = [source, flags.get("data", ""), flags.get("graph", ""), *input_files(flags)]
    check_target(to, *sources)
    request = understand(source, flags)
    beside = target.picture_path(to)
    can_draw = find_spec("matplotlib") is not None
    overwrite = flags.get("overwrite", False)
    target.check_free(to, can_draw, sources, request.cfg.horizon, overwrite)
    only_drawn = beside and can_draw and not request.level and isinstance(request.model, Untrained)
    if only_drawn:
        request = request._replace(level=DRAWN_LEVEL)
    result = answer(request)
    content = content_of(replace(result, lower=None, upper=None) if only_drawn else result, to)
    if not overwrite:
        target.check_succession(to, content)

    if beside and can_draw:  # first, so that the table is stale after any failure
        by = "encoders pre-trained on simulated data" if source == SHIPPED else source
        data = "the demo (simulated)" if flags["data"] == "demo" else Path(flags["data"]).name
        what = "daily totals" if request.asked.totals else "forecast"
        assert result.recent is not None
        picture.draw(result.recent, result, request.level, f"{data}: {what} by {by}", beside)
    elif beside:
        older = f" ({beside} shows an earlier one)" if target.is_our_picture(beside, True) else ""
        say(f"for a picture of the forecast: pip install matplotlib{older}")
    save(result, to, content)
