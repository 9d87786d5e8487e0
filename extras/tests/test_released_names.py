"""The first promise: every released module, name, argument and flag is still there."""

import contextlib
import importlib
import inspect
import io
import json
import re
import runpy
import sys
from functools import reduce

import pytest

import model
import pretrain
from extras import compat
from extras.tests.releases import FOLDERS
from extras.tests.support import ROOT, help_flags, stage1, stage2

LINE = r"(.+):([\w.]+)(?:\((.*)\)|\[(.*)\])?"  # module:name, with its (arguments) or its [keys]
FLAGS = [
    pytest.param(name, flags, id=f"{release}-{name}")
    for release, folder in FOLDERS.items()
    for name, flags in json.loads((folder / "flags.json").read_text()).items()
]


def member(owner, name):
    fields = getattr(owner, "__dataclass_fields__", {})  # one without a default is no attribute
    return fields[name] if name in fields and not hasattr(owner, name) else getattr(owner, name)


def broken_by(line):
    """What is wrong with a released name, or nothing."""
    module, path, arguments, keys = re.fullmatch(LINE, line).groups()
    try:
        thing = reduce(member, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return "is gone"
    if keys:
        lost = [key for key in keys.split(", ") if key not in thing]
        return f"has lost {lost}" if lost else ""
    return "" if arguments is None else broken_arguments(thing, arguments)


def broken_arguments(function, listed):
    """Each old argument must be taken at its old place, and under its old name."""
    before, _, after = (part.split(", ") for part in listed.partition("*"))
    by_place = [word for word in before if word]
    by_name = [word for word in after[1:] if word[0] != "*"]

    def given(words, optional):
        names = [word.rstrip("=") for word in words if optional or not word.endswith("=")]
        return {name: name for name in names}

    signature = inspect.signature(function)
    try:
        signature.bind(*given(by_place, False), **given(by_name, False))
        bound = signature.bind(*given(by_place, True), **given(by_name, True)).arguments
    except TypeError as error:
        return str(error)
    moved = [name for name, value in bound.items() if name != value]
    return f"has other arguments: {moved}" if moved else ""


@pytest.mark.parametrize("release", FOLDERS)
def test_every_released_name_takes_its_old_arguments(release):
    lines = (FOLDERS[release] / "names.txt").read_text().splitlines()
    assert len(lines) > 400
    broken = [f"{line} {problem}" for line in lines if (problem := broken_by(line))]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    "line",
    [
        "extras.gone:name",
        "model:gone",
        "model:Task.gone",
        "model:masked_mae(target, prediction)",
        "model:masked_mae(prediction)",
        "model:masked_mae(prediction, target, *, gone=)",
        "pretrain:PRESETS[paper, gone]",
    ],
)
def test_that_check_sees_a_break(line):
    assert broken_by(line)


def test_a_name_that_was_never_released_is_not_served():
    assert not hasattr(model, "load") and not hasattr(pretrain, "no_such_name")


@pytest.mark.parametrize("module", ["model", "data", "pretrain", "forecast"])
def test_no_new_name_hides_a_released_one(module):
    own = vars(importlib.import_module(module))
    served = " ".join(compat.HOMES[module].values()).split()
    hidden = {name for name in served if name in own and own[name] is not compat.find(module, name)}
    assert hidden <= {"load", "write"}  # the core's own, which harness/ only wraps


def test_a_star_import_brings_the_moved_names():
    for module, name in [("model", "Autoencoder"), ("data", "load"), ("pretrain", "Training")]:
        exec(f"from {module} import *", found := {})
        assert name in found


def test_an_old_module_name_gives_the_very_module():
    """So a program that sets one of its constants still reaches the code that reads it."""
    import extras.readers
    from extras import cache, recipe
    from extras.released import History

    assert extras.readers is importlib.import_module("extras.sources.readers")
    assert cache is importlib.import_module("extras.compat.cache")
    assert recipe is importlib.import_module("extras.compat.recipe")
    assert History is model.History


def command_flags(module, monkeypatch):
    """What `python -m MODULE --help` lists."""
    monkeypatch.setattr(sys, "argv", [module, "--help"])
    if not hasattr(sys.modules.get(module), "__path__"):
        monkeypatch.delitem(sys.modules, module, raising=False)  # as in a new process
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit) as stop:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    assert stop.value.code == 0
    return re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)


@pytest.mark.parametrize("name, flags", FLAGS)
def test_every_released_flag_is_there(name, flags, monkeypatch):
    if name.startswith("extras."):
        now = command_flags(name, monkeypatch)
    elif name == "pretrain":
        now = help_flags(stage1)
    else:
        now = help_flags(stage2, "--model", name)
    assert set(flags.split()) <= set(now)


def test_only_the_ways_in_import_compat():
    """The finder of old module names, and a released command."""
    ways_in = {"__init__.py", "recipe.py"}
    extras = ROOT / "extras"
    importing = {
        path.relative_to(extras).as_posix()
        for path in extras.rglob("*.py")
        if re.search(r"^(from|import) extras\.compat", path.read_text("utf-8"), re.MULTILINE)
    }
    assert {name for name in importing if not name.startswith(("compat/", "tests/"))} == ways_in
