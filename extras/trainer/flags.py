"""The flags of the general trainer and of the other commands, with comments for their help."""

import argparse
import sys
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NoReturn, get_type_hints

from data import released
from harness.arguments import (
    Settings,
    argument_options,
    checked,
    help_text,
    names,
    nearest,
    spelled,
)
from harness.arguments import build as build
from harness.arguments import layered as layered
from harness.messages import stop

_OF_TABLES = "How extras/ reads a table. Training stays in the script"
_LEAVING = "Flags that leave the script: the general trainer in extras/ takes the whole command"


class Parser(argparse.ArgumentParser):
    """Its result holds only the flags that the user gave."""

    def __init__(self, about: str = "", **options: Any) -> None:
        options |= dict(argument_default=argparse.SUPPRESS, allow_abbrev=False)
        super().__init__(description=about, **options)

    def error(self, message: str) -> NoReturn:
        stop(f"error: {message}. See --help")


def parse(
    argv: Sequence[str] | None,
    about: str,
    classes: list[Any],
    presets: dict[str, Settings],
    more: Callable[[], list[Any]] = list,
    owners: dict[str, Any] | None = None,
    shown: Collection[str] = (),
) -> Settings:
    """The flags that the user gave. `more` gives further classes, and is asked only if need be.

    Several classes may share a flag. It has the type that the first gives it, or that of its owner.
    If a script has just `shown` the help of its own flags, ours goes on from there.
    """
    argv = sys.argv[1:] if argv is None else argv
    given = {word.split("=")[0] for word in argv if word.startswith("--") or word == "-h"}
    if not given <= set(map(spelled, names(*classes))):
        classes = classes + more()

    parser = Parser(usage=argparse.SUPPRESS) if shown else Parser(about)
    of_tables = parser.add_argument_group(_OF_TABLES)
    leaving = parser.add_argument_group(_LEAVING)
    defaults: Settings = {}
    for cls in classes:
        group = leaving if shown else parser.add_argument_group(cls.__qualname__)
        for name, kind in get_type_hints(cls).items():
            if name not in defaults and (owners or {}).get(name, cls) is cls:
                defaults[name] = getattr(cls, name)
                explained = given & {"-h", "--help"} and name not in shown
                text = help_text(cls, name, presets) if explained else argparse.SUPPRESS
                home = of_tables if shown and text.startswith("tables") else group
                home.add_argument(spelled(name), help=text, **argument_options(kind))

    if "period" in defaults:
        defaults["period"] = defaults["period"] or 0  # there, 0 has a meaning
    parsed, unknown = parser.parse_known_args(argv)
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{nearest(unknown[0], defaults)}")
    flags = vars(parsed)
    return {name: checked(name, value, defaults[name]) for name, value in flags.items()}


def peek(argv: Sequence[str] | None, name: str, default: str) -> str:
    """One flag's value, ahead of the others: it decides which other flags there are."""
    parser = Parser(add_help=False)
    parser.add_argument(spelled(name), nargs="?", default=default, const=default)
    return getattr(parser.parse_known_args(argv)[0], name)


def overlaid(under: dict[str, Settings], over: dict[str, Settings]) -> dict[str, Settings]:
    """Both sets of presets. Where both have an entry, it holds the settings of both."""
    return {name: under.get(name, {}) | over.get(name, {}) for name in under | over}


__getattr__ = partial(released, __name__)
