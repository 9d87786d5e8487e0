"""A dataclass's fields are flags, and its comments their help. A preset is a dictionary of them."""

import argparse
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache
from typing import Any, NoReturn, get_args, get_origin, get_type_hints

from harness.console import UserError, stop

Settings = dict[str, Any]
SHARES = ("dropout", "beta2")  # flags that stay below 1


class Parser(argparse.ArgumentParser):
    """Its result holds only the flags that the user gave."""

    def __init__(self, about: str = "", **options: Any) -> None:
        options |= dict(argument_default=argparse.SUPPRESS, allow_abbrev=False)
        super().__init__(description=about, **options)

    def error(self, message: str) -> NoReturn:
        stop(f"error: {message}. See --help")


def spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def names(*classes: Any) -> set[str]:
    return {field.name for cls in classes for field in fields(cls)}


def parse(
    argv: Sequence[str] | None,
    about: str,
    classes: list[Any],
    presets: dict[str, Settings],
    more: Callable[[], list[Any]] = list,
) -> Settings:
    """The flags that the user gave. `more` gives further classes, and is asked only if need be."""
    argv = sys.argv[1:] if argv is None else argv
    given = {word.split("=")[0] for word in argv if word.startswith("--") or word == "-h"}
    if not given <= set(map(spelled, names(*classes))):
        classes = classes + more()

    parser = Parser(about)
    defaults: Settings = {}
    for cls in classes:
        group = parser.add_argument_group(cls.__qualname__)
        for name, kind in get_type_hints(cls).items():
            if name not in defaults:  # several models may share a flag
                defaults[name] = getattr(cls, name)
                text = help_text(cls, name, presets)
                group.add_argument(spelled(name), help=text, **argument_options(kind))

    flags = vars(parser.parse_args(argv))
    for name, value in flags.items():
        many = isinstance(value, list)
        for each in value if many else [value]:
            check_range(name, each, defaults[name])
        flags[name] = tuple(value) if many else value
    return flags


def peek(argv: Sequence[str] | None, name: str, default: str) -> str:
    """One flag's value, ahead of the others: it decides which other flags there are."""
    parser = Parser(add_help=False)
    parser.add_argument(spelled(name), nargs="?", default=default, const=default)
    return getattr(parser.parse_known_args(argv)[0], name)


def argument_options(kind: Any) -> Settings:
    if get_origin(kind) is tuple:
        return argument_options(get_args(kind)[0]) | {"nargs": "+"}
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction}
    return {"choices": get_args(kind)} if get_args(kind) else {"type": kind}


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


def check_range(name: str, value: Any, default: Any) -> None:
    if type(value) not in (int, float):
        return
    zero_has_a_meaning = default == 0 and name != "history" or name == "period"
    least = 1 if type(value) is int and not zero_has_a_meaning else 0
    if not least <= value < (1 if name in SHARES else 2**31):
        raise UserError(f"{spelled(name)} {value} is out of range: see --help")


def build(cls: Any, settings: Settings) -> Any:
    """A dataclass from those of the settings that are its fields."""
    try:
        return cls(**{name: settings[name] for name in names(cls) if name in settings})
    except ValueError as error:
        raise UserError(error) from None


def layered(presets: dict[str, Settings], *words: str) -> Settings:
    """Merge, in order, the entries whose names use only these words: "paper", "paper spatial"."""
    settings: Settings = {}
    for name, entry in presets.items():
        if set(name.split()) <= set(words):
            settings |= entry
    return settings


def overlaid(under: dict[str, Settings], over: dict[str, Settings]) -> dict[str, Settings]:
    """Both sets of presets. Where both have an entry, it holds the settings of both."""
    return {name: under.get(name, {}) | over.get(name, {}) for name in under | over}
