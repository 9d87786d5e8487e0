"""Holidays, covariates and yearly effects."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import torch

from data import UserError
from extras.serve.effects.days import _easter
from extras.serve.score import evaluate
from extras.tests.support import ROOT
from forecast import predict

OFF = ["2024-01-15", "2024-02-07", "2024-02-27", "2024-03-12"]


def city(days=72, off=()):
    """The hourly rates of two sensors. A weekend or a day `off` has 40 %."""
    times = pd.date_range("2024-01-01", periods=24 * days, freq="h", name="time")
    rests = (times.day_of_week >= 5) | times.normalize().isin(pd.to_datetime(list(off)))
    shape = (1.1 - np.cos(2 * np.pi * times.hour.to_numpy() / 24)) * np.where(rests, 0.4, 1)
    return pd.DataFrame({"Quay": 400 * shape, "Mill": 90 * shape}, times)


def drawn(rates):
    return rates * 0 + np.random.default_rng(1).poisson(rates)


def forecast(frame, **flags):
    return predict("simulated", data=frame, quiet=True, **{"horizon": 24} | flags)


def share(result, rates):
    return result.values.sum() / rates.loc[result.times].to_numpy().sum()


@pytest.fixture(scope="module")
def wet():
    """Rain, on a third of the days and on the last, takes 35 %. Its last day is yet to come."""
    rates = city()
    rain = np.random.default_rng(2).random(72) < 0.3
    rain[-2:] = False, True
    weather = pd.DataFrame({"rain": 4.0 * rain.repeat(24)}, rates.index)
    rates = rates.mul(1 - 0.35 * rain.repeat(24), axis=0)
    frame = drawn(rates)
    frame[-24:] = np.nan
    return rates, frame, weather


def test_a_holiday_is_forecast_as_one_and_the_next_day_is_not(tmp_path):
    rates = city(73, OFF)
    (tmp_path / "off.csv").write_text("date,name\n" + "\n".join(f"{day},Feast" for day in OFF))
    on = forecast(drawn(rates), at=OFF[-1], holidays=tmp_path / "off.csv")
    after = forecast(drawn(rates), at="2024-03-13", holidays=OFF)
    assert share(forecast(drawn(rates), at=OFF[-1]), rates) > 2
    assert share(on, rates) == pytest.approx(1, abs=0.1)
    assert share(after, rates) == pytest.approx(1, abs=0.05)
    assert any(line.startswith(("holidays: -5", "holidays: -6")) for line in on.notes)
    assert "holidays ahead: Feast (2024-03-12)" in on.notes


def test_a_regions_holidays():
    pytest.importorskip("holidays")
    rates = city(50, ["2024-01-01", "2024-01-15", "2024-02-19"])
    assert share(forecast(drawn(rates)[:-24], holidays="us-mn"), rates) < 1.2
    for wrong, cause in [("XX", "no country"), ("US-QQ", "MN"), ("off.csv", "no file")]:
        with pytest.raises(UserError, match=cause):
            forecast(drawn(rates), holidays=wrong)


def test_covariates_come_as_columns_in_a_long_table_or_in_a_coarser_one(wet):
    rates, frame, weather = wet
    wide = forecast(frame.join(weather), covariates=["rain"])
    assert wide.ids == ["Quay", "Mill"] and share(wide, rates) == pytest.approx(1, abs=0.06)
    assert any(line.startswith("rain: -3") for line in wide.notes)
    assert share(forecast(frame), rates) > 1.3

    daily = forecast(frame, covariates=weather[::24])
    np.testing.assert_array_equal(daily.values, wide.values)
    long = frame.melt(var_name="sensor", value_name="count", ignore_index=False).join(weather)
    by_row = forecast(long.reset_index(), covariates="rain")
    np.testing.assert_allclose(by_row.values[:, ::-1], wide.values, atol=1)


def test_a_model_trained_on_other_readings_takes_covariates(wet, tmp_path):
    rates, frame, weather = wet
    path = ROOT / "extras/tests/format1/quick/temporal.pt"
    saved = torch.load(ROOT / "extras/portable/simulated.pt", weights_only=True)
    trained = torch.load(path, weights_only=True)["config"]
    saved["config"] |= {name: trained[name] for name in ("fingerprint", "windows")}
    torch.save(saved, tmp_path / "own.pt")
    result = predict(tmp_path / "own.pt", data=frame, covariates=weather, horizon=24)
    assert share(result, rates) == pytest.approx(1, abs=0.06)


def test_an_effect_that_lags():
    rates = city()
    starts = np.random.default_rng(3).random(len(rates)) < 0.02
    starts[-24:] = np.arange(24) == 10
    rates = rates.mul(1 + np.roll(starts, 4), axis=0)
    frame = drawn(rates).assign(concert=starts * 1)
    result = forecast(frame, covariates=["concert"], at=rates.index[-24])
    np.testing.assert_allclose(result.values[[10, 14], 0], rates.Quay.iloc[[-14, -10]], rtol=0.15)


def test_useless_inputs_do_no_harm():
    rates = city()
    noise = np.random.default_rng(4).normal(size=(len(rates), 2))
    junk = pd.DataFrame(
        {"noise": noise[:, 0], "drift": noise[:, 1].cumsum(), "same": 1}, rates.index
    )
    plain = forecast(drawn(rates)[:-24])
    given = forecast(drawn(rates)[:-24], covariates=junk, holidays=OFF)
    np.testing.assert_allclose(given.values, plain.values, rtol=0.01, atol=1)
    assert sum(line.count("no clear effect") for line in given.notes) >= 3


def test_three_rows_and_a_covariate_of_truths(wet):
    _, frame, weather = wet
    result = forecast(frame[:3], covariates=weather.assign(early=weather.index.hour < 1))
    assert np.isfinite(result.values).all() and "early: no clear effect" in "".join(result.notes)


def test_a_covariate_must_reach_the_end_of_the_horizon(wet):
    _, frame, weather = wet
    with pytest.raises(UserError, match="rain has no value for 2024-03-13T00:00"):
        forecast(frame.join(weather), covariates=["rain"], horizon=25)
    with pytest.raises(UserError, match="--covariates snow is none of the columns"):
        forecast(frame.join(weather), covariates=["snow"])


def test_scores_gain_from_covariates_and_learn_nothing_from_the_test(wet, tmp_path):
    _, frame, weather = wet
    flags = dict(horizon="1d", pairs=120, quiet=True)
    plain = evaluate("simulated", data=frame[:-24], **flags)
    given = evaluate("simulated", data=frame, covariates=weather, out=tmp_path, name="a", **flags)
    assert given.metrics["test"]["mae"] < 0.7 * plain.metrics["test"]["mae"]

    other = frame.copy()
    other[-72:] *= 1 + weather[-72:].to_numpy()  # after the first test windows
    evaluate("simulated", data=other, covariates=weather, out=tmp_path, name="b", **flags)
    first, second = (np.load(tmp_path / name / "test.npz")["prediction"] for name in "ab")
    np.testing.assert_array_equal(first[:20], second[:20])


def test_a_day_that_returns_each_year_needs_no_flag():
    days = pd.date_range("2020-01-01", "2024-08-20", name="day")
    feast = (days.day == 15) & days.month.isin([2, 5, 8, 11])
    rates = pd.DataFrame({"riders": np.where(feast, 300, 900)}, days)
    result = forecast(drawn(rates), at="2024-08-12", horizon=7)
    np.testing.assert_allclose(result.values[:, 0], rates.riders[result.times], atol=80)
    assert forecast(drawn(rates), at="2024-08-12", horizon=7, as_is=True).values.min() > 800


def test_easter():
    from dateutil.easter import easter

    assert all(_easter(year) == easter(year) for year in range(1900, 2200))
    assert _easter(2024) == date(2024, 3, 31)
