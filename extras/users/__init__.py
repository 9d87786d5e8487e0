"""A class in a user's own file, as --model and --masks name it: my_file.py:MyNet."""

import importlib.util
import os
import sys
from dataclasses import MISSING, fields, is_dataclass, make_dataclass
from pathlib import Path
from typing import Any

from torch import nn

from data import UserError
from harness.fingerprints import PARSED


def load_class(name: str, flag: str, methods: tuple[str, ...]) -> Any:
    file, _, attribute = name.rpartition(":")
    path = Path(os.path.abspath(file))
    spec = importlib.util.spec_from_file_location(f"stdmae_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise UserError(
            f"no such Python file: {file}. Give its place with {flag} FILE.py:{attribute}"
        )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    PARSED.pop(path, None)  # it may have been edited since an earlier command of this process
    exec(compile(path.read_bytes(), path, "exec"), vars(module))

    kind: Any = getattr(module, attribute, None)
    is_module = isinstance(kind, type) and issubclass(kind, nn.Module)
    if not (is_module and all(hasattr(kind, method) for method in methods)):
        wanted = f"a torch module named {attribute} with the methods {' and '.join(methods)}"
        raise UserError(f"{file} has no {wanted.removeprefix('a ')}")
    return kind


def config_of(kind: Any) -> Any:
    """The class's settings, which are optional, as a dataclass called Config."""
    config: Any = getattr(kind, "Config", None) or make_dataclass("Config", [])
    if not is_dataclass(config) or any(field.default is MISSING for field in fields(config)):
        raise UserError(f"{kind.__name__}.Config must be a dataclass whose fields have defaults")
    named: Any = config
    return named if named.__name__ == "Config" else make_dataclass("Config", [], bases=(named,))
