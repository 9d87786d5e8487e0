"""The everyday mess in readings, and a forecast in the analyst's own terms."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from data import UserError
from extras.serve.score import evaluate
from extras.tests.test_serve_effects import city, drawn, forecast, share


def notes(result):
    return "\n".join(line for line in result.notes if line.startswith("note"))


def daily(days=140):
    return city(days).resample("D").sum()


@pytest.mark.parametrize("rates", [city(44), daily()], ids=["hours", "days"])
def test_clean_readings_are_left_as_they_are(rates):
    result = forecast(drawn(rates))
    assert not notes(result)
    np.testing.assert_array_equal(result.values, forecast(drawn(rates), as_is=True).values)


@pytest.mark.parametrize(("back", "wild"), [(1, 65_535), (3, -9_000), (30, 1e7)])
def test_a_spike_is_left_out(back, wild):
    rates = city(45)
    frame = drawn(rates)[:-24]
    frame.iloc[-back, 1] = wild
    result = forecast(frame, markers="none")
    assert "spikes" in notes(result) and "of Mill at" in notes(result)
    assert share(result, rates) == pytest.approx(1, abs=0.04)


def test_stuck_sensors_are_named():
    rates = city(45)
    frame = drawn(rates)[:-24]
    frame.iloc[-9:] = 77, 0
    result = forecast(frame)
    assert "Quay at 77 since 2024-02-13T15:00" in notes(result)
    assert "closed: Mill" in notes(result) and "--missing 0" in notes(result)
    assert result.values[:, 0].sum() == pytest.approx(rates.Quay[-24:].sum(), rel=0.05)


def test_four_equal_days_are_stuck_and_three_low_ones_are_named():
    frame = drawn(daily(136))
    frame.iloc[-4:, 0] = 10_500
    frame.iloc[-3:, 1] //= 2
    assert "Quay at 10,500" in notes(forecast(frame))
    assert "too young to be taken to last: Mill" in notes(forecast(frame))


def test_half_a_last_day_is_left_out():
    rates = daily()
    frame = drawn(rates)[:-4]
    frame.iloc[-1] //= 2
    result = forecast(frame, horizon=2)
    assert "--at 2024-05-15" in notes(result)
    assert share(result, rates) == pytest.approx(1, abs=0.03)


def test_a_lone_day_off_does_not_spread():
    rates = city(45, ["2024-02-13"])
    result = forecast(drawn(rates)[:-24])
    assert "Tuesday 2024-02-13" in notes(result) and "--holidays" in notes(result)
    assert share(result, rates) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("size", [0.5, 2.5])
def test_a_new_level_lasts(size):
    rates = city(56)
    rates.loc["2024-02-09 13:00":, "Quay"] *= size
    result = forecast(drawn(rates)[:-168], horizon="1w")
    assert "Quay (" in notes(result) and "Mill" not in notes(result)
    days = result.values[:, 0].reshape(7, 24).sum(1)
    np.testing.assert_allclose(days, rates.Quay[-168:].resample("D").sum(), rtol=0.06)


@pytest.mark.parametrize("weekly", [1.03, 0.96])
def test_a_steady_trend_goes_on(weekly):
    rates = daily().mul(weekly ** (np.arange(140) / 7), axis=0)
    result = forecast(drawn(rates)[:-28], horizon=28)
    assert result.values[-7:].sum() == pytest.approx(rates[-7:].to_numpy().sum(), rel=0.04)


def test_a_running_total_goes_on_rising():
    rates = city(31)
    frame = drawn(rates).cumsum().assign(Plain=drawn(rates).Mill)
    frame.iloc[-26, 0] = np.nan
    result = forecast(frame[:-24], level=80)
    assert "Quay, Mill never fall" in notes(result)
    assert (np.diff(result.lower[:, :2], axis=0) >= 0).all()
    gained = result.values[-1, :2] - frame.iloc[-25, :2]
    np.testing.assert_allclose(gained, rates[-24:].sum(), rtol=0.05)


def test_a_ceiling_is_found_or_given():
    frame = drawn(city(30)).clip(upper=[640, np.inf], axis=1)
    result = forecast(frame, level=95)
    assert result.upper[:, 0].max() == 640 < forecast(frame, level=95, as_is=True).upper.max()
    percent = (frame / frame.Mill.max() * 101).clip(upper=100)[["Mill"]]
    assert forecast(percent, level=99).upper.max() == 100
    assert forecast(frame, level=95, ceiling=150).upper.max() == 150


def test_a_high_level_changes_nothing():
    frame = drawn(city(30))
    assert abs(forecast(frame + 3e6).values - 3e6 - forecast(frame).values).mean() < 5


def test_steps_that_are_never_recorded_stay_empty():
    frame = drawn(daily(70))
    frame.loc[frame.index.day_of_week == 0, "Mill"] = np.nan
    result = forecast(frame, horizon=7)
    assert np.argwhere(np.isnan(result.values)).tolist() == [[0, 1]]
    assert "Mill" in notes(result) and "Monday" in notes(result)
    assert "no Saturday" in notes(forecast(drawn(city(5))))


def test_means_of_small_counts_add_up():
    rates = pd.concat([city(42).Mill.rename(f"stop {n}") / 300 for n in range(12)], axis=1)
    frame = drawn(rates)[:-168]
    assert "--mean" in notes(forecast(frame, horizon=168))
    assert share(forecast(frame, horizon=168, mean=True), rates) == pytest.approx(1, abs=0.1)


def test_a_far_horizon_keeps_the_weeks_shape():
    rates = daily(600)
    result = forecast(drawn(rates)[:200], horizon=400)
    np.testing.assert_allclose(result.values[-7:], rates[-7:], rtol=0.1)


def test_a_horizon_may_be_a_duration():
    frame = drawn(city(10))
    for horizon, steps in [("36h", 36), ("1.5d", 36), ("5", 5), (timedelta(hours=3), 3)]:
        assert len(forecast(frame, horizon=horizon).values) == steps
    for horizon, cause in [("90min", "whole number"), ("soon", "duration"), ("500w", "limit")]:
        with pytest.raises(UserError, match=cause):
            forecast(frame, horizon=horizon)
    with pytest.raises(UserError, match="--interval"):
        forecast(frame.to_numpy(), horizon="1d")


def test_at_sees_nothing_later_and_shows_what_followed():
    frame = drawn(city(20))
    result = forecast(frame, at="2024-01-20T06:00", level=80)
    cut = forecast(frame[:-18], level=80)
    np.testing.assert_array_equal(result.upper, cut.upper)
    np.testing.assert_array_equal(result.actual[:18], frame[-18:])
    assert np.isnan(result.actual[18:]).all() and cut.actual is None
    assert "what followed" in result.plot("Mill").axes[0].get_legend_handles_labels()[1]
    with pytest.raises(UserError, match="outside the readings"):
        forecast(frame, at="2025-01-01")


def test_totals_are_of_whole_days():
    frame = drawn(city(40))[:-6]
    means = forecast(frame, horizon=60, mean=True)
    totals = forecast(frame, horizon=60, totals=True, level=80)
    assert totals.stamps == ["2024-02-10T00:00:00", "2024-02-11T00:00:00"]
    assert "no total for 2024-02-09, 2024-02-12" in notes(totals)
    np.testing.assert_allclose(totals.values, means.values[6:54].reshape(2, 24, 2).sum(1), 1e-5)
    assert ((totals.upper - totals.lower) / totals.values < 0.2).all()


def test_a_tidy_frame_with_several_levels_and_no_word(capsys):
    result = forecast(drawn(city(20)).tz_localize("Asia/Tokyo"), level=[95, 50], horizon=3)
    table = result.to_frame()
    bounds = ["lower_95", "lower_50", "forecast", "upper_50", "upper_95"]
    assert set(table) == {"time", "sensor", *bounds} and list(table.sensor) == ["Quay", "Mill"] * 3
    assert table.time[2] == pd.Timestamp("2024-01-21 01:00+09:00")
    assert (np.diff(table[bounds], axis=1) > 0).all() and table.forecast[3] == result.values[1, 1]
    assert capsys.readouterr().out == "" and result.notes


def test_scoring_a_frame_gives_each_sensors_error(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = drawn(city(20))[["Mill", "Quay"]].set_axis(["007", "=Quay"], axis=1)
    scores = evaluate("simulated", data=frame, level=(50, 90), quiet=True)
    table = scores.to_frame()
    assert list(table.sensor) == ["=Quay", "007"]
    assert table.mae.mean() == pytest.approx(scores.metrics["test"]["mae"], rel=1e-5)
    assert table.last_value.mean() == pytest.approx(
        scores.metrics["baselines"]["last_value"]["mae"]
    )
    narrow, wide = (interval["coverage"] for interval in scores.metrics["intervals"])
    assert 0.35 < narrow < 0.65 and 0.8 < wide < 0.98
    assert capsys.readouterr().out == "" and not list(tmp_path.iterdir())
