"""The released names of the modules that have moved. An old name gives the very module of the new one."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_EXTRAS = __name__.removesuffix(".compat.modules")  # "stdmae.extras" once installed
_FOLDERS = {  # extras.NAME is now extras.FOLDER.NAME
    "compat": "cache layers released steps",
    "encoders": "authors_weights presets variants",
    "install": "build_wheel optional",
    "measure": "one_step studies",
    "sources": "download graphs inspect_data readers",
}
_NEW_NAMES = {
    f"{_EXTRAS}.{name}": f"{_EXTRAS}.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
}
_TRAINER = """
    cache checkpoints console data_flags files flags idle job locks machine muon namesakes
    optimizer pretrained record results seams sources stage1 stage2 table_flags transfer
    validation
"""
_HARNESS = _EXTRAS.removesuffix("extras") + "harness"
_NEW_NAMES |= {f"{_HARNESS}.{name}": f"{_EXTRAS}.trainer.{name}" for name in _TRAINER.split()}
for _name in ("clock", "growing", "ranks", "reading"):
    _NEW_NAMES[f"{_HARNESS}.{_name}"] = f"{_EXTRAS}.compat.harness.{_name}"


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        # An import gives whatever sys.modules holds under its name when this returns.
        sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])
