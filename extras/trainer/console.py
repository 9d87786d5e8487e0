"""What the general trainer says of itself, and the core's ways to speak."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torch import nn

from data import PROJECT, released, say
from data import UserError as UserError
from harness.messages import command as command
from harness.messages import progress as progress
from harness.messages import stop as stop
from model import GWNet, MaskedAutoencoder


def _written_as(model: nn.Module) -> tuple[str, Path]:
    """The class and the file that a model's code is in: for one that only adapts another, the other's."""
    kind = getattr(model, "written_as", type(model))
    file = Path(sys.modules[kind.__module__].__file__ or "")
    return kind.__name__, file.relative_to(PROJECT) if file.is_relative_to(PROJECT) else file


def announce(role: str, model: nn.Module) -> None:
    name, file = _written_as(model)
    count = sum(weight.numel() for weight in model.parameters())
    say(f"{role}: {name} of {file.as_posix()}, {count:,} parameters")


def _about_the_trainer(script: str, reason: str, models: Sequence[nn.Module]) -> str:
    """Why `script` handed this run over, what it trains, and whether edits reach that."""
    lines = [f"note: {reason} takes the general trainer in extras/, not the loop of {script}."]
    all_of_model_py = True
    for model in models:
        name, file = _written_as(model)
        reach = "reach" if isinstance(model, MaskedAutoencoder | GWNet) else "do NOT reach"
        lines.append(f"Its model is {name} of {file.as_posix()}, which edits to model.py {reach}.")
        all_of_model_py &= file == Path("model.py")
    if not all_of_model_py:
        lines.append(
            "For model.py's own, give --preset small and a new --out, and no flag of another model."
        )
    return "\n  ".join(dict.fromkeys(lines))


__getattr__ = partial(released, __name__)
