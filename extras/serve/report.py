"""The tables that --score and the rivals print."""

import io
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

from harness import Settings
from harness.messages import say

SHOWN_STEPS = (3, 6, 12)


class _Transcript(io.StringIO):
    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet = quiet
        self.shown = sys.stdout

    def write(self, text: str) -> int:
        if not self.quiet:
            encoding = self.shown.encoding or "utf-8"  # it may lack the letters of a sensor's id
            self.shown.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self.shown.flush()
        return super().write(text)


def transcript(quiet: bool) -> "redirect_stdout[_Transcript]":
    """Keep all that is said in this context. Unless `quiet`, it is printed too."""
    return redirect_stdout(_Transcript(quiet))


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Labels at the left, and figures at the right of columns as wide as they need."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *figures in rows:
        cells = [figure.rjust(width) for figure, width in zip(figures, widths[1:], strict=True)]
        say("   ".join([label.ljust(widths[0]), *cells]).rstrip())


def decimals_for(error: float) -> int:
    """Two, or more where errors are small, as of occupancies."""
    return next(places for places in range(2, 9) if error >= 10 ** (2 - places) or places == 8)


def report(metrics: Settings, simulated: bool) -> None:
    test = metrics["test"]
    rows = {}
    for step, scores in enumerate(test["by_horizon"], 1):
        if step in (*SHOWN_STEPS, len(test["by_horizon"])):
            rows[f"step {step}"] = scores
    rows["average"] = test
    if "dark" in metrics:
        rows["dark sensors alone"] = metrics["dark"]
    rows |= {name.replace("_", " "): scores for name, scores in metrics["baselines"].items()}

    places = decimals_for(test["mae"] or 1)
    table = [["test, simulated data" if simulated else "test", "MAE", "RMSE", "MAPE %"]]
    for name, scores in rows.items():
        errors = [f"{scores[error]:.{places}f}" for error in ("mae", "rmse")]
        table.append([name, *errors, f"{scores['mape']:.2f}"])
    say("")
    say_table(table)
    if "sample" in metrics:
        say("on a sample of {windows:,} of the {of:,} test windows".format(**metrics["sample"]))
    for interval in metrics.get("intervals") or filter(None, [metrics.get("interval")]):
        say(f"the {interval['level']:g} % interval held {interval['coverage']:.1%} of the readings")
