"""Optional packages: where one is missing, say how to get it."""

from importlib.util import find_spec

from data import UserError

PACKAGES: dict[str, tuple[str, ...]] = {
    "tables": ("pandas", "h5py", "scipy", "openpyxl", "pyarrow", "babel", "tzdata")
}
PACKAGES["plots"] = ("matplotlib",)
PACKAGES["holidays"] = ("holidays",)
PACKAGES["rivals"] = ("lightgbm", "chronos-forecasting")


def require(extra: str, purpose: str, *packages: str) -> None:
    if absent := [package for package in packages if find_spec(package) is None]:
        raise UserError(
            f"{purpose} needs {' and '.join(absent)}: pip install {' '.join(PACKAGES[extra])}"
        )
