"""STD-MAE: masked pre-training for traffic forecasting.

Installed, the project is the package `stdmae`, so its imports of itself must point there. A wheel's
files are rewritten once. An editable install has this file as its `__init__.py`, and rewrites the
checkout's files as it imports them, so that every edit reaches it.
"""

import re
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType
from typing import Any

CORE = ("model", "data", "pretrain", "forecast")


def packaged(source: str) -> str:
    names = "|".join((*CORE, "harness", "extras"))
    source = re.sub(
        rf"^( *)from ({names})\b(?=[\w.]* import )", r"\1from stdmae.\2", source, flags=re.MULTILINE
    )
    whole_module = rf"^( *)import ((?:{names})(?: as \w+)?)$"
    return re.sub(whole_module, r"\1from stdmae import \2", source, flags=re.MULTILINE)


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Never from __pycache__, which holds the checkout's own, flat imports."""
        return self.source_to_code(packaged(self.get_source(fullname) or ""), self.path)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith("stdmae.") else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec
