"""Hatch's build hook. The checkout is flat, but a wheel must not put `model` or `data` at a user's top level.

So the wheel holds the same files inside a package, `stdmae`, with their imports of each other pointed there.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

CORE = ("model", "data", "pretrain", "forecast")


def packaged(source: str) -> str:
    names = "|".join((*CORE, "harness", "extras"))
    source = re.sub(
        rf"^( *)from ({names})\b(?=[\w.]* import )", r"\1from stdmae.\2", source, flags=re.MULTILINE
    )
    return re.sub(
        rf"^( *)import ({names})$", r"\1from stdmae import \2", source, flags=re.MULTILINE
    )


class Hook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder, root = tempfile.TemporaryDirectory(), Path(self.root)
        package = Path(self.folder.name)
        extras = [
            p
            for p in (root / "extras").rglob("*.py")
            if not p.is_relative_to(root / "extras/tests") and p.name != "build_wheel.py"
        ]
        for path in [*(root / f"{name}.py" for name in CORE), *root.glob("harness/*.py"), *extras]:
            target = package / path.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(packaged(path.read_text("utf-8")), "utf-8")
        for weights in root.glob("extras/portable/*.pt"):
            shutil.copy(weights, package / weights.relative_to(root))
        (package / "__init__.py").write_text(
            '"""STD-MAE: masked pre-training for traffic forecasting."""\n'
        )
        build_data["force_include"][str(package)] = "stdmae"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()
