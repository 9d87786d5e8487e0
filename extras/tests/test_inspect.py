"""--inspect shows the data as it is read."""

import csv

import numpy as np
import pandas as pd
import pytest

from data import DataArgs, UserError
from extras.install import optional
from extras.sources.inspect_data import inspect


@pytest.fixture
def cfg(tmp_path):
    times = pd.date_range("2024-05-13", periods=40, freq="h")
    table = pd.DataFrame({"=A": [np.nan] * 10 + [3466884] * 30, "$dead^$": np.nan}, times)
    table.to_csv(tmp_path / "sensors.csv")
    return DataArgs(str(tmp_path / "sensors.csv"))


def test_rows_gaps_and_picture(cfg, tmp_path, capsys):
    inspect(cfg, tmp_path / "out")
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["2024-05-13T00:00:00", "-", "-"] in lines
    assert ["=A", "25.0%", "0.0%", "3466884", "3466884", "3466884"] in lines
    rows = list(csv.reader((tmp_path / "out/sensors.csv").read_text().splitlines()))
    assert [row[:2] for row in rows[1:]] == [["'=A", "25.0%"], ["$dead^$", "100.0%"]]
    assert (tmp_path / "out/data.png").read_bytes().startswith(b"\x89PNG")


def test_the_readings_are_not_replaced(cfg, tmp_path):
    before = (tmp_path / "sensors.csv").read_bytes()
    with pytest.raises(UserError, match="would replace"):
        inspect(cfg, tmp_path)
    assert (tmp_path / "sensors.csv").read_bytes() == before


def test_without_matplotlib_there_is_only_no_picture(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(optional, "find_spec", lambda name: None)
    inspect(DataArgs(), tmp_path)
    assert "pip install matplotlib" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["sensors.csv"]
