"""Short fingerprints: of data, of weights, and of the source that a class depends on."""

import ast
import hashlib
import os
import subprocess
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from data import Series
from harness import PACKAGE, PROJECT

MODEL = PROJECT / "model.py"
PARSED: dict[Path, ast.Module] = {}


def digest(*parts: Any) -> str:
    """Of arrays and plain values."""
    whole = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            whole.update(hashlib.sha256(np.ravel(part).view(np.uint8).data).digest())
        else:
            whole.update(hashlib.sha256(repr(part).encode()).digest())
    return whole.hexdigest()[:16]


def series_digest(series: Series) -> str:
    return digest(series.values, series.ids, series.interval, series.times)


def weights_digest(graph: np.ndarray | None, *states: dict[str, Tensor]) -> str:
    return digest(graph, *(weight.cpu().numpy() for state in states for weight in state.values()))


# ---- Source. Comments and layout do not count ----------------------------------------------------


def code_version(*classes: type) -> dict[str, str]:
    """The commit, and a fingerprint of each file of the core and of these classes."""
    files = {*PROJECT.glob("harness/*.py"), *(file for cls in classes for file in sources(cls))}
    files |= {PROJECT / name for name in ("model.py", "data.py", "pretrain.py", "forecast.py")}
    return {"commit": commit()} | {name_of(file): file_digest(file) for file in sorted(files)}


def name_of(file: Path) -> str:
    return file.relative_to(PROJECT).as_posix() if file.is_relative_to(PROJECT) else str(file)


@cache
def commit() -> str:
    git = ["git", "--git-dir=.git", "describe", "--always", "--dirty"]
    with suppress(OSError):  # there may be no git
        return subprocess.run(git, cwd=PROJECT, capture_output=True, text=True).stdout.strip()
    return ""


def encoder_digest(cls: type) -> str:
    """Of every file that the class is in or imports, however indirectly.

    model.py has stage 2 as well. So a definition there counts only if that source names it.
    """
    others = sorted(sources(cls) - {MODEL})
    statements = parsed(MODEL).body
    unnamed = {x.name: x for x in statements if isinstance(x, ast.ClassDef | ast.FunctionDef)}
    unread: list[ast.AST] = [x for x in statements if x not in unnamed.values()]
    unread += map(parsed, others)
    while unread:
        unread += [unnamed.pop(name) for name in names_in(unread.pop()) & unnamed.keys()]
    used = [tree_digest(x) for x in statements if x not in unnamed.values()]
    return digest(used, *map(file_digest, others))


def file_digest(file: Path) -> str:
    return tree_digest(parsed(file))


@cache
def tree_digest(tree: ast.AST) -> str:
    return digest(ast.unparse(tree))


def parsed(file: Path) -> ast.Module:
    """Read once, since it is the code as it was imported that runs."""
    if file not in PARSED:
        PARSED[file] = ast.parse(file.read_bytes())
    return PARSED[file]


def sources(cls: type) -> set[Path]:
    """The files of the class and of its bases, and all that those import, but for libraries."""
    found: set[Path] = set()
    modules = [base.__module__ for base in cls.__mro__]
    while modules:
        file = file_of(modules.pop())
        if file and file not in found:
            found.add(file)
            modules += [prefix + name for name in imports(parsed(file)) for prefix in {"", PACKAGE}]
    return found


def file_of(module: str) -> Path | None:
    """None for a library's."""
    file = Path(os.path.abspath(getattr(sys.modules.get(module), "__file__", None) or ""))
    installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    is_library = installed or file.is_relative_to(sysconfig.get_path("stdlib"))
    is_ours = PACKAGE and module.startswith(PACKAGE)
    return file if file.suffix == ".py" and (is_ours or not is_library) else None


def imports(tree: ast.Module) -> list[str]:
    """The modules that a file imports at its top, and names that may be modules."""
    modules = []
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            modules += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            modules += [f"{statement.module}.{alias.name}" for alias in statement.names]
            modules.append(statement.module)
    return modules


@cache
def names_in(tree: ast.AST) -> set[str]:
    """Every variable, attribute and imported name."""
    kinds = "id", "attr", "name"
    return {getattr(node, kind, "") for node in ast.walk(tree) for kind in kinds}
