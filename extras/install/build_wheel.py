"""Hatch's build hook. The checkout is flat, but a wheel must not put `model` or `data` at a user's top level.

So the wheel holds the same files inside a package, `stdmae`, with their imports of each other pointed there.
"""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_IMPORTS = Path(__file__).with_name("imports.py")
_NAMES = runpy.run_path(str(_IMPORTS))  # the project cannot be imported while it is built
CORE = _NAMES["CORE"]
packaged = _NAMES["packaged"]


def _copy_files(root: Path, package: Path) -> None:
    extras = [
        path
        for path in (root / "extras").rglob("*.py")
        if not path.is_relative_to(root / "extras/tests") and path.name != "build_wheel.py"
    ]
    for path in [*(root / f"{name}.py" for name in CORE), *root.glob("harness/*.py"), *extras]:
        target = package / path.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(packaged(path.read_text("utf-8")), "utf-8")
    for file in [*root.glob("extras/portable/*.pt"), *root.glob("extras/weights/**/*.*")]:
        target = package / file.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, target)
    about = '"""STD-MAE: masked pre-training for traffic forecasting."""\n'
    (package / "__init__.py").write_text(about)


def _point_to_checkout(root: Path, package: Path) -> None:
    lines = [
        _IMPORTS.read_text("utf-8"),
        "import sys",
        f"__path__ = [{str(root)!r}]",
        "sys.meta_path.insert(0, _Finder())\n",
    ]
    (package / "__init__.py").write_text("\n".join(lines), "utf-8")


class Hook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory()
        fill = _point_to_checkout if version == "editable" else _copy_files
        fill(Path(self.root), Path(self.folder.name))
        build_data["force_include"][self.folder.name] = "stdmae"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()
