"""From a user's table to a forecast."""

import csv
from functools import cache

import numpy as np
import pandas as pd
import pytest

import data
from extras.tests.support import BRIEF, SMALL, metrics, refusal, stage1, stage2
from forecast import predict

NAME = "gwnet-temporal-spatial"
IDS = ["=SUM(A1)", 'Main St, "north"', "dead", "constant", "late"]


@cache
def simulated():
    return data.simulate(5, 60).values


def counts():
    values = simulated()[::12] // 40  # hourly, with true zeros at night
    values[:, 2], values[:, 3], values[:1200, 4] = np.nan, 3, np.nan
    return pd.DataFrame(
        values, pd.date_range("2024-01-01", periods=len(values), freq="h", name="time"), IDS
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    counts().to_csv(folder / "counts.csv", sep=";", date_format="%d/%m/%Y %R")
    stage1("--data", folder / "counts.csv", "--out", folder, *SMALL)
    stage2("--out", folder, *BRIEF)
    return folder / NAME


def test_zeros_are_readings_and_odd_sensors_do_no_harm(folder):
    test = np.load(folder / "test.npz")
    assert (test["target"] == 0).any() and np.isnan(test["target"][..., 2]).all()
    assert np.isfinite(test["prediction"]).all() and np.isfinite(metrics(folder)["test"]["mape"])


def test_sensors_match_by_id_and_ids_stay_text(folder, tmp_path):
    counts()[:-12].iloc[:, ::-1].assign(new=7.5).to_csv(tmp_path / "recent.csv")
    stage2(
        "--predict",
        folder / "best.pt",
        "--data",
        tmp_path / "recent.csv",
        "--to",
        tmp_path / "next.csv",
    )
    header, *rows = csv.reader((tmp_path / "next.csv").open())
    assert header == ["time", "'=SUM(A1)", *IDS[1:]]
    assert [pd.Timestamp(row[0]) for row in rows] == list(counts().index[-12:])
    expected = np.load(folder / "test.npz")["prediction"][-1].clip(0)
    expected[:, 2] = np.nan  # the dead sensor
    written = [[float(cell or "nan") for cell in row[1:]] for row in rows]
    np.testing.assert_allclose(written, expected, rtol=0.02, atol=0.02)


def test_a_short_file_is_padded_and_read_as_the_training_file_was(folder, tmp_path, capsys):
    counts()["2024-02-03 00:00":"2024-02-03 05:00"].to_csv(
        tmp_path / "recent.csv", date_format="%d/%m/%Y %R"
    )
    result = predict(folder / "best.pt", data=tmp_path / "recent.csv")
    assert str(result.times[0]) == "2024-02-03T06:00:00"
    assert np.isfinite(result.values).all(axis=0).tolist() == [True, True, False, True, False]
    assert "got 6" in capsys.readouterr().out


def test_what_is_wrong_with_recent_readings_is_named(folder, tmp_path, capsys):
    recent = tmp_path / "recent.csv"
    for table, to, cause in [
        (counts().add_prefix("other "), "next.csv", "lacks every sensor"),
        (counts()[::2], "next.csv", "every 7200s"),
        (counts(), "recent.csv", "would replace"),
        (counts(), "recent.csv/next.csv", "recent.csv"),  # a file where a folder must be
    ]:
        table.to_csv(recent)
        assert cause in refusal(
            capsys, stage2, "--predict", folder / "best.pt", "--data", recent, "--to", tmp_path / to
        )


def test_a_start_time_is_inherited_for_scoring_but_not_for_newer_readings(tmp_path, capsys):
    np.save(tmp_path / "flow.npy", counts().to_numpy())
    flags = ["--data", tmp_path / "flow.npy", "--out", tmp_path]
    calendar = ["--interval", "1h", "--start-time", "2024-01-01"]
    stage2(*flags, *calendar, "--model", "stid", "--encoders", "none", "--name", "net", *BRIEF)
    stage2("--score", tmp_path / "net/best.pt", *flags, "--pairs", 100)
    assert metrics(tmp_path / "net-scored")["config"]["start_time"] == "2024-01-01"
    assert "--start-time" in refusal(capsys, stage2, "--predict", tmp_path / "net/best.pt", *flags)


def test_without_an_interval_there_is_no_calendar(tmp_path):
    np.save(tmp_path / "bare.npy", counts().to_numpy())
    stage1("--data", tmp_path / "bare.npy", "--out", tmp_path, *SMALL)
    stage2("--out", tmp_path, *BRIEF)
    stage2(
        "--predict",
        tmp_path / NAME / "best.pt",
        "--data",
        tmp_path / "bare.npy",
        "--to",
        tmp_path / "next.csv",
    )
    assert pd.read_csv(tmp_path / "next.csv")["step"].tolist() == list(range(1, 13))
