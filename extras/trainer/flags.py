"""The flags of the general trainer and of the other commands, with comments for their help."""

import argparse
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NoReturn, get_type_hints

from data import released
from harness.arguments import Settings, argument_options, checked, names, spelled
from harness.arguments import build as build
from harness.arguments import layered as layered
from harness.messages import stop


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
) -> Settings:
    """The flags that the user gave. `more` gives further classes, and is asked only if need be.

    Several classes may share a flag. It has the type that the first gives it, or that of its owner.
    """
    argv = sys.argv[1:] if argv is None else argv
    given = {word.split("=")[0] for word in argv if word.startswith("--") or word == "-h"}
    if not given <= set(map(spelled, names(*classes))):
        classes = classes + more()

    parser = Parser(about)
    defaults: Settings = {}
    for cls in classes:
        group = parser.add_argument_group(cls.__qualname__)
        for name, kind in get_type_hints(cls).items():
            if name not in defaults and (owners or {}).get(name, cls) is cls:
                defaults[name] = getattr(cls, name)
                text = help_text(cls, name, presets)
                group.add_argument(spelled(name), help=text, **argument_options(kind))

    if "period" in defaults:
        defaults["period"] = defaults["period"] or 0  # there, 0 has a meaning
    flags = vars(parser.parse_args(argv))
    return {name: checked(name, value, defaults[name]) for name, value in flags.items()}


def peek(argv: Sequence[str] | None, name: str, default: str) -> str:
    """One flag's value, ahead of the others: it decides which other flags there are."""
    parser = Parser(add_help=False)
    parser.add_argument(spelled(name), nargs="?", default=default, const=default)
    return getattr(parser.parse_known_args(argv)[0], name)


def help_text(cls: Any, name: str, presets: dict[str, Settings]) -> str:
    source = "".join(source_of(base) for base in cls.__mro__[:-1])
    comment = re.search(rf"\n +{name}: .*  # (.*)", source)
    default = getattr(cls, name)
    values = [f"default: {'none' if default in ('', ()) else default}"]
    values += [f"{preset}: {entry[name]}" for preset, entry in presets.items() if name in entry]
    return f"{comment[1] if comment else ''} ({'; '.join(values)})".replace("%", "%%")


@cache
def source_of(cls: Any) -> str:
    try:
        return inspect.getsource(cls)
    except (OSError, TypeError):  # a class that was not written in a file
        return ""


def overlaid(under: dict[str, Settings], over: dict[str, Settings]) -> dict[str, Settings]:
    """Both sets of presets. Where both have an entry, it holds the settings of both."""
    return {name: under.get(name, {}) | over.get(name, {}) for name in under | over}


__getattr__ = partial(released, __name__)
