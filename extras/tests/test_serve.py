"""--predict and --score, with the shipped encoders and with a trained model."""

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from data import Series, Timeline, UserError
from extras.portable.forecaster import SHIPPED
from extras.portable.periods import Period
from extras.serve import models
from extras.serve.baselines import Baselines
from extras.serve.output import as_number
from extras.tests.support import metrics, refusal, stage1, stage2
from forecast import predict

MEANS = {"Ring": 3000.0, "Bridge": 400.0, "Lane": 3.0, "=$x$": 60.0}
BRIEFLY = ["--preset", "small", "--epochs", "1", "--steps", "3"]


def counts(end="2024-03-10 23:00", zone=None, days=35):
    """Hourly counts of very unlike sizes, with a peak by day."""
    times = pd.date_range(end=end, periods=24 * days, freq="h", tz=zone, name="time")
    rate = 1 - 0.9 * np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    values = np.random.default_rng(0).poisson(rate[:, None] * list(MEANS.values()))
    return pd.DataFrame(values.astype(float), times, list(MEANS))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The paper's encoders under a predictor that reads the calendar, trained in +09:00."""
    run = tmp_path_factory.mktemp("serve")
    counts(zone="+09:00").to_csv(run / "counts.csv")
    stage1("--data", run / "counts.csv", "--out", run, "--history", 48, *BRIEFLY)
    stage2("--out", run, "--name", "net", "--model", "stid", *BRIEFLY)
    return run


@pytest.fixture(params=["simulated", "trained"])
def model(request, run):
    return "simulated" if request.param == "simulated" else run / "net/best.pt"


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def forecast_file(model, frame, folder, *flags):
    frame.to_csv(folder / "recent.csv")
    stage2("--predict", model, "--data", folder / "recent.csv", "--to", folder / "next.csv", *flags)
    return pd.read_csv(folder / "next.csv", index_col=0)


# ---- --predict -----------------------------------------------------------------------------------


def test_each_sensor_is_forecast_at_its_own_size_and_drawn(tmp_path):
    whole = counts()
    table = forecast_file("simulated", whole[:-48], tmp_path, "--horizon", 48)
    assert list(table) == ["Ring", "Bridge", "Lane", "'=$x$"]
    assert list(table.index) == [time.isoformat() for time in whole.index[-48:]]
    errors = abs(table.to_numpy() - whole[-48:].to_numpy()).mean(axis=0)
    assert (
        errors < 1.5 * np.sqrt(list(MEANS.values()))
    ).all()  # counting noise is 0.75 of the root
    assert (tmp_path / "next.png").read_bytes().startswith(b"\x89PNG")


def test_a_path_an_array_and_a_frame_agree(model, tmp_path):
    frame = counts()
    array = np.array(frame, np.float32)
    array[-3, 1] = frame.iloc[-3, 1] = -1
    frame.to_csv(tmp_path / "recent.csv")
    by_path = predict(model, data=tmp_path / "recent.csv", missing=-1)
    by_frame = predict(model, data=frame, missing=-1)
    by_array = predict(model, data=array, missing=-1, interval="1h", start_time=frame.index[0])
    for other in (by_frame, by_array):
        np.testing.assert_array_equal(other.values, by_path.values)
        np.testing.assert_array_equal(other.times, by_path.times)
    assert by_frame.ids == list(MEANS) and by_path.lower is None
    assert array[-3, 1] == frame.iloc[-3, 1] == -1  # the caller's data is left alone


def test_a_portable_file_and_one_bare_sensor(tmp_path):
    readings = counts()["Ring"].tolist()
    result = predict(shutil.copy(SHIPPED, tmp_path), data=readings)
    assert result.values.shape == (12, 1) and result.times is None
    np.testing.assert_array_equal(result.values, predict("simulated", data=readings).values)
    column = predict("simulated", data=counts()["Ring"])
    assert column.ids == ["Ring"] and str(column.times[0]) == "2024-03-11T00:00:00"


def test_an_interval_adds_two_columns_a_sensor(model, tmp_path, no_picture):
    plain = forecast_file(model, counts(), tmp_path)
    narrow = forecast_file(model, counts(), tmp_path, "--level", 50)
    wide = forecast_file(model, counts(), tmp_path, "--level", 95)
    assert list(wide)[:4] == ["Ring", "Ring_lower", "Ring_upper", "Bridge"]
    pd.testing.assert_frame_equal(wide[list(plain)], plain)
    assert (wide.Ring_lower <= wide.Ring).all() and (wide.Ring <= wide.Ring_upper).all()
    assert (wide.Ring_upper - wide.Ring_lower > narrow.Ring_upper - narrow.Ring_lower).all()
    assert (wide >= 0).all().all() and not (tmp_path / "next.png").exists()


def test_only_a_sensor_that_has_been_negative_may_be(run, tmp_path):
    saved = torch.load(run / "net/best.pt", weights_only=True)
    saved["task"]["mean"] = -1e6  # drags every forecast below 0
    torch.save(saved, tmp_path / "low.pt")
    frame = counts()
    frame.iloc[5, 1] = -2.5
    frame.iloc[6, 1] = -4.5
    lowest = predict(tmp_path / "low.pt", data=frame).values.min(axis=0)
    assert lowest[1] < 0 and (lowest[[0, 2, 3]] == 0).all()


def test_a_dead_sensor_gets_a_note_and_empty_cells(model, tmp_path, capsys, no_picture):
    table = forecast_file(model, counts().assign(Lane=np.nan), tmp_path)
    assert table.Lane.isna().all() and table.drop(columns="Lane").notna().all().all()
    assert "no forecast for Lane" in capsys.readouterr().out


def test_a_small_silent_sensor_is_not_given_the_networks_mean(model, capsys):
    frame = counts()
    frame.iloc[-14:, 2] = np.nan
    assert predict(model, data=frame).values[:, 2].max() <= 2 * frame.Lane.max()
    assert "no reading in the last 12 steps from Lane" in capsys.readouterr().out


def test_new_and_retired_sensors(run, capsys):
    frame = counts().rename(columns={"Bridge": "Harbour"})
    result = predict(run / "net/best.pt", data=frame)
    assert result.ids == list(MEANS)
    assert np.isnan(result.values).any(axis=0).tolist() == [False, True, False, False]
    notes = capsys.readouterr().out
    assert "lacks sensor Bridge" in notes and "not trained on them: Harbour" in notes
    frame.iloc[:-30, 1] = np.nan
    assert np.isfinite(predict("simulated", data=frame).values).all()


def test_empty_rows_at_the_end_do_not_move_the_forecast(model, capsys):
    frame = counts()
    expected = predict(model, data=frame[:-15])
    frame.iloc[-15:] = np.nan
    result = predict(model, data=frame)
    assert str(result.times[0]) == "2024-03-10T09:00:00"
    np.testing.assert_array_equal(result.values, expected.values)
    assert "last 15 rows are empty" in capsys.readouterr().out


def test_the_same_instants_give_the_same_forecast(model, tmp_path, no_picture):
    local = forecast_file(model, counts(zone="+09:00"), tmp_path)
    utc = forecast_file(model, counts(zone="+09:00").tz_convert("UTC"), tmp_path)
    np.testing.assert_array_equal(utc, local)
    assert local.index[0] == "2024-03-11T00:00:00+09:00"
    assert utc.index[0] == "2024-03-10T15:00:00+00:00"


@pytest.mark.parametrize("utc_end", ["2024-03-30 22:00", "2024-10-27 00:00", "2024-10-27 01:00"])
def test_times_follow_a_clock_change(utc_end):
    frame = counts(utc_end, "UTC", days=3).tz_convert("Europe/Berlin")
    expected = pd.date_range(frame.index[-1], periods=13, freq="h")[1:]
    assert predict("simulated", data=frame).stamps == [time.isoformat() for time in expected]


def test_days_stay_at_midnight_across_a_clock_change():
    days = pd.date_range(end="2024-03-29", periods=60, tz="Europe/Berlin", name="day")
    result = predict("simulated", data=pd.DataFrame({"riders": np.arange(60) % 7 + 90.5}, days))
    assert result.stamps[1:3] == ["2024-03-31T00:00:00+01:00", "2024-04-01T00:00:00+02:00"]


def test_numbers_are_written_in_full():
    values = np.float32([3466884.5, 12, 0.00001, 251.34567, np.nan])
    assert list(map(as_number, values)) == ["3466884.5", "12.0", "0.00001", "251.34567", ""]


def test_a_trained_horizon_may_be_cut_but_not_lengthened(run):
    best = run / "net/best.pt"
    whole = predict(best, data=counts()).values
    np.testing.assert_array_equal(predict(best, data=counts(), horizon=3).values, whole[:3])
    with pytest.raises(UserError, match=r"--horizon 24.* 12 steps"):
        predict(best, data=counts(), horizon=24)


def test_flags_without_effect_get_a_note(run, tmp_path, capsys, no_picture):
    idle = ["--epochs", 3, "--dark", 0.5, "--split", "7:1:2", "--graph", "none", "--model", "gwnet"]
    forecast_file(run / "net/best.pt", counts(), tmp_path, "--horizon", 6, *idle)
    notes = [
        line.split()[1] for line in capsys.readouterr().out.splitlines() if "no effect" in line
    ]
    assert notes == idle[::2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--predict nowhere.pt", "no such model"),
        ("--predict simulated --score simulated", "two commands"),
        ("--predict simulated --level 0.8", "percentage"),
        ("--predict simulated --level 100", "percentage"),
        ("--predict simulated --to counts.csv", "would replace"),
        ("--predict simulated --to next.png", "picture"),
        ("--predict temporal.pt", "encoder"),
        ("--score simulated --dark 0.01", "--dark"),
        ("--score simulated --dark 25", "--dark"),
        ("--score simulated --out . --name net --overwrite", "holds a trained model"),
        ("--score net/best.pt --split 4:2:4", "has seen steps that are scored"),
    ],
)
def test_mistakes(run, flags, cause, capsys, monkeypatch):
    monkeypatch.chdir(run)
    assert cause in refusal(capsys, stage2, "--data", "counts.csv", *flags.split())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.full((50, 4), np.nan), "every reading"),
        (np.ones((50, 3)), "3 unnamed columns"),
        ({"Ring": [1, 2]}, "no plain numbers"),
        (np.ones((2, 2, 2, 2)), "shape"),
    ],
)
def test_mistakes_in_python(run, data, cause):
    with pytest.raises(UserError, match=cause):
        predict(run / "net/best.pt", data=data, start_time="2024-01-01")


# ---- --score -------------------------------------------------------------------------------------


def scored(model, data, folder, *flags):
    stage2("--score", model, "--data", data, "--out", folder.parent, "--name", folder.name, *flags)
    return dict(np.load(folder / "test.npz"))


def test_a_trained_model_scores_as_in_its_training(run, tmp_path):
    test = scored(run / "net/best.pt", run / "counts.csv", tmp_path)
    trained = np.load(run / "net/test.npz")
    assert test.keys() == {"prediction", "target"}
    np.testing.assert_array_equal(test["target"], trained["target"])
    np.testing.assert_allclose(test["prediction"], trained["prediction"].clip(0), rtol=0.02, atol=1)
    assert metrics(tmp_path).keys() > metrics(run / "net").keys()


def test_the_interval_holds_its_share_and_the_table_tells(model, run, tmp_path, capsys):
    test = scored(model, run / "counts.csv", tmp_path, "--level", 80)
    inside = (test["lower"] <= test["target"]) & (test["target"] <= test["upper"])
    assert metrics(tmp_path)["interval"]["coverage"] == pytest.approx(inside.mean())
    assert 0.72 < inside.mean() < 0.88 and test["lower"].min() >= 0
    rows = {
        " ".join(row[:-3]): row[-3:] for row in map(str.split, capsys.readouterr().out.splitlines())
    }
    error = abs(test["prediction"] - test["target"]).mean()
    assert float(rows["average"][0]) == pytest.approx(error, abs=0.01)
    assert float(rows["weekly median"][0]) < float(rows["last value"][0])


def test_quiet_sensors_do_not_narrow_the_intervals_of_busy_ones(tmp_path):
    rates = [200, 300] + [0.05] * 10
    np.save(tmp_path / "stops.npy", np.random.default_rng(0).poisson(rates, (600, len(rates))))
    test = scored("simulated", tmp_path / "stops.npy", tmp_path / "a", "--level", 80)
    inside = (test["lower"] <= test["target"]) & (test["target"] <= test["upper"])
    assert 0.7 < inside[..., :2].mean() < 0.9


def test_test_steps_reach_neither_the_first_forecast_nor_its_interval(model, run, tmp_path):
    before = scored(model, run / "counts.csv", tmp_path / "a", "--level", 80)
    frame = counts(zone="+09:00")
    frame.iloc[-(len(before["target"]) + 11) :] = -7.5 * frame.iloc[-(len(before["target"]) + 11) :]
    frame.to_csv(tmp_path / "other.csv")
    after = scored(model, tmp_path / "other.csv", tmp_path / "b", "--level", 80)
    assert not np.array_equal(before["target"][0], after["target"][0])
    for name in ("prediction", "lower", "upper"):
        np.testing.assert_allclose(after[name][0], before[name][0], rtol=1e-4)


def test_dark_sensors_are_forecast_without_their_last_readings(model, run, tmp_path):
    before = scored(model, run / "counts.csv", tmp_path / "a", "--dark", 0.5)
    dark = before["dark"]
    assert dark.shape == (len(before["target"]), 4) and (dark.sum(axis=1) == 2).all()
    assert len(np.unique(dark, axis=0)) == 6 and not np.isnan(before["target"]).any()
    errors = abs(before["prediction"] - before["target"]).mean(axis=1)
    assert metrics(tmp_path / "a")["dark"]["mae"] == pytest.approx(errors[dark].mean(), rel=1e-4)

    frame = counts(zone="+09:00")
    frame.iloc[-24:-12, np.flatnonzero(dark[-1])] += 500  # the last window's withheld readings
    frame.to_csv(tmp_path / "other.csv")
    after = scored(model, tmp_path / "other.csv", tmp_path / "b", "--dark", 0.5)
    np.testing.assert_array_equal(after["prediction"][-1], before["prediction"][-1])
    assert not np.array_equal(after["prediction"][-9:], before["prediction"][-9:])


def test_a_sample_of_the_windows(run, tmp_path, capsys):
    whole = scored("simulated", run / "counts.csv", tmp_path / "a", "--dark", 0.25)
    part = scored("simulated", run / "counts.csv", tmp_path / "b", "--dark", 0.25, "--pairs", 80)
    assert "a sample of 20 of the 164 test windows" in capsys.readouterr().out
    for name in whole:
        np.testing.assert_allclose(part[name], whole[name][part["window"]], atol=1)


def test_a_stopped_score_goes_on_and_a_finished_one_is_kept(run, tmp_path, capsys, monkeypatch):
    arguments = "simulated", run / "counts.csv"
    whole = scored(*arguments, tmp_path / "whole", "--accumulate", 20)
    forecasts = models.Untrained.forecasts

    def stopping(self, timeline, windows, level, label):
        for piece in forecasts(self, timeline, windows, level, label):
            yield piece
            if label == "testing":
                raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(models.Untrained, "forecasts", stopping)
        scored(*arguments, tmp_path / "parts", "--accumulate", 20)
    parts = scored(*arguments, tmp_path / "parts", "--accumulate", 20, "--resume")
    assert "resuming after 51 of" in capsys.readouterr().out
    np.testing.assert_array_equal(parts["prediction"], whole["prediction"])
    assert not list(tmp_path.rglob("*.spool"))

    assert "--overwrite" in refusal(capsys, scored, *arguments, tmp_path / "parts")
    assert "--overwrite" in refusal(
        capsys, scored, *arguments, tmp_path / "parts", "--resume", "--level", 80
    )
    earlier = metrics(tmp_path / "parts")
    scored(*arguments, tmp_path / "parts", "--resume")
    assert metrics(tmp_path / "parts") == earlier


def test_the_baselines_by_hand():
    values = np.float32([[1, 10, 2, 20, 4, 40, 9, np.nan], [5, 7] + [np.nan] * 6]).T
    timeline = Timeline(Series(values.copy(), ["a", "b"]), torch.device("cpu"))
    baselines = Baselines(timeline, Period(0, 2), input_len=1, horizon=3, train_steps=4)
    now = torch.tensor([8])
    assert baselines.last_value(timeline, now).tolist() == [[[9, 9, 9], [6, 6, 6]]]
    assert baselines.weekly_median(timeline, now).tolist() == [[[3, 20, 3], [5, 7, 5]]]
