"""Ids in a script that matplotlib's font lacks are drawn in another font, or by their number."""

import warnings
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import font_manager

from data import DataArgs
from extras.plots.lettering import legible, legible_ids
from extras.sources.inspect_data import inspect

SHIPPED = Path(matplotlib.get_data_path(), "fonts", "ttf")
ONLY_IN_STIX = "の"


@pytest.fixture(autouse=True)
def few_fonts(monkeypatch):
    fonts = [str(path) for path in SHIPPED.glob("*.ttf")]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: fonts)
    with matplotlib.rc_context():
        yield


def test_a_font_is_found_or_else_the_number_is_shown(capsys):
    assert legible_ids(["Süd", ONLY_IN_STIX, "青葉線"]) == ["Süd", ONLY_IN_STIX, "no. 3"]
    assert "青葉線 is no. 3" in capsys.readouterr().out
    assert matplotlib.rcParams["font.family"][-1] == "STIXGeneral"
    assert legible("青.csv") == "?.csv"


def test_a_picture_lacks_no_letter(tmp_path):
    days = pd.date_range("2024-05-13", periods=9)
    pd.DataFrame({"青葉線": range(0, 90, 10), ONLY_IN_STIX: 7}, days).to_csv(tmp_path / "線.csv")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        inspect(DataArgs(str(tmp_path / "線.csv")), tmp_path)
    assert (tmp_path / "data.png").read_bytes().startswith(b"\x89PNG")
