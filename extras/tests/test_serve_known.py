"""Calendars and covariates, as people save them."""

import re
from datetime import date

import numpy as np
import pandas as pd
import pytest

from data import DataArgs, Series, UserError
from extras.portable.periods import Period
from extras.serve.effects import covariates as regression
from extras.serve.effects.closures import find_closures
from extras.serve.effects.known import Known, known_ahead, read_with_covariates
from extras.tests.test_serve_effects import OFF, city, drawn, forecast, share

HOURS = pd.date_range("2024-12-01", periods=24 * 12, freq="h", name="time")
READINGS = pd.DataFrame({"Quay": 50 + np.arange(288) % 37, "Mill": 9 + np.arange(288) % 23}, HOURS)
WET = np.isin(HOURS.day, [2, 5, 6, 11])
FEAST = [date(2024, 12, day) for day in (24, 25, 26)]
REACHING = ("--covariates", "--holidays", "--decimal")
DECEMBER = pd.date_range("2024-12-01", "2024-12-31")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def holidays(given, saved_as="utf-8", **flags):
    if isinstance(given, str) and "\n" in given:
        with open("days.csv", "w", encoding=saved_as) as file:
            file.write(given)
        given = "days.csv"
    series = Series(np.ones((288, 1)), ["a"], 3600, HOURS.to_numpy("datetime64[s]"))
    return known_ahead(series, 0, given, {}, flags=flags).holidays


def lines(form):
    return "".join(f"{day:{form}}\n" for day in FEAST)


def calendar(name, yes, no):
    cells = np.where(DECEMBER.day.isin([24, 25, 26]), yes, no)
    return pd.DataFrame({"date": DECEMBER, name: cells}).to_csv(index=False)


NAMED = [
    "start,end,name\n2024-12-24,2024-12-26,Yule feast\n",
    "Name;Bis;Von\nYule feast;25.12.2024;24.12.2024\nYule feast;;26.12.2024\n",
    "holiday,ds,lower_window,upper_window\nYule feast,2024-12-25,-1,1\n",
    "Days off, as of 2024-01-05\n\nno,name,date\n"
    + lines("1,Yule feast,%m/%d/%Y")
    + "Source: us\n",
    "# ours\n# 2024-12-31 Not this year\n" + lines("%F Yule feast"),
    lines("%d %B %Y Yule feast"),
    "date,weekday,holiday\n" + lines("%F,%a,Yule feast"),
    "year,month,day,name\n" + lines("%Y,%m,%d,Yule feast"),
    calendar("holiday", "Yule feast", ""),
]
UNNAMED = [lines("%F"), "date\n" + lines("%Y%m%d"), lines("%b %d, %Y"), lines("%F 00:00:00")]
UNNAMED += [calendar("is_holiday", 1, 0), calendar("Feiertag", "WAHR", "FALSCH")]
UNNAMED += [calendar("closed", "x", "")]


@pytest.mark.parametrize("text", NAMED + UNNAMED, ids=lambda text: text[:24])
def test_a_calendar_is_read_as_it_comes(text):
    assert holidays(text) == dict.fromkeys(FEAST, "Yule feast" if text in NAMED else "a listed day")


def test_a_calendar_in_any_format():
    frame = pd.DataFrame({"holiday": ["Noël"], "ds": pd.Timestamp(FEAST[0]), "upper_window": 2})
    frame.to_excel("days.xlsx", index=False)
    expected = dict.fromkeys(FEAST, "Noël")
    assert holidays(frame) == holidays("days.xlsx") == holidays(expected) == expected
    assert holidays(frame.to_csv(), "utf-16") == expected
    assert list(holidays(pd.DatetimeIndex(FEAST))) == list(holidays(pd.Series(FEAST))) == FEAST
    assert holidays("2024-12-24\n2024-12-25 Noël\n2024-12-26\n")[FEAST[1]] == "Noël"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (calendar("is_workday", 0, 1), "not of what"),
        (calendar("kind", "feast", "workday"), "nearly every day"),
        (calendar("is_holiday", 0, 0), "no day is marked"),
        ("date,observed\n2022-12-24,2022-12-27\n", "all hold dates"),
        ("date,days\n2024-12-24,3\n", "days holds numbers"),
        ("start,end\n2024-12-26,2024-12-24\n", "no span"),
        ("date,name\n2024-12-24,a\nsoon,b\n2024-12-26,c\n", "'soon b' is no day"),
        ("date,name\n2024-12-24 to 2024-12-26,a\n", "more than a date"),
        ("date,name\n24-26 Dec 2024,a\n", "more than a date"),
        ("24.12. - 26.12.2024 Yule\n", "is no day"),
        ("date,name\n2024-12-24,a\n2024-13-45,b\n", "2024-13-45"),
        ("As of 2024-01-05\n" + lines("%F"), "As of"),
    ],
    ids=lambda text: text[:24],
)
def test_a_calendar_that_is_unclear_is_refused(text, cause):
    with pytest.raises(UserError, match=cause) as error:
        holidays(text)
    assert "days.csv" in str(error.value) and "--time-column" not in str(error.value)


def test_the_offered_flags_reach_a_calendar():
    text = "01/01/2024\n05/01/2024\n10/01/2024\n"
    with pytest.raises(UserError, match="--date-order"):
        holidays(text)
    assert [day.month for day in holidays(text, date_order="mdy")] == [1, 5, 10]
    assert list(holidays(lines("%m/%d/%Y"), date_order="dmy")) == FEAST  # that is the readings'
    assert holidays("2024-12-24,Ёлка\n", "cp1251", encoding="cp1251") == {FEAST[0]: "Ёлка"}


def test_a_country_whose_regions_differ_gets_a_note(capsys):
    pytest.importorskip("holidays")
    assert date(2024, 4, 1) in holidays("GB-ENG") and not capsys.readouterr().out
    holidays("GB")
    assert re.search("Easter Monday.*GB-ENG", capsys.readouterr().out)


def covariates(given, data=READINGS, **flags):
    cfg = DataArgs(data="the DataFrame", **flags)
    series, found = read_with_covariates(dict(data=data, covariates=given), cfg)
    assert sorted(series.ids) == ["Mill", "Quay"]
    return {name: x.squeeze() for name, x in known_ahead(series, 0, None, found).covariates.items()}


def test_a_covariate_is_no_sensor():
    kinds = dict(event=("1", ""), is_holiday=("True", "False"), weather_code=("61", "0"))
    kinds |= dict(frost=("-2", "0"), sky=("Rain", "sun"), show=("opera", ""))
    sizes = dict(event=1, is_holiday=1, weather_code=61, frost=-2)
    sizes |= {"sky=rain": 1, "show=opera": 1}
    table = pd.DataFrame({name: np.where(WET, *cells) for name, cells in kinds.items()}, HOURS)
    table[::24].to_csv("daily.csv")
    for found in covariates("daily.csv"), covariates(list(kinds), READINGS.join(table)):
        assert found.keys() == sizes.keys()
        for name, size in sizes.items():
            np.testing.assert_array_equal(found[name], size * WET)


def test_blanks_markers_and_hours_of_sun():
    temp = np.where(HOURS.hour % 3, np.nan, 5.0 + HOURS.day)
    crowd = np.where(WET & (HOURS.hour == 19), 100.0 * HOURS.day, np.nan)
    wind = np.where(np.arange(288) == 50, -999, HOURS.day)
    found = covariates(pd.DataFrame({"temp": temp, "crowd": crowd, "wind": wind}, HOURS))
    np.testing.assert_array_equal(found["temp"], 5 + HOURS.day)
    np.testing.assert_array_equal(found["crowd"], np.nan_to_num(crowd))
    np.testing.assert_array_equal(found["wind"], HOURS.day)
    daily = pd.DataFrame({"sun_hours": HOURS.day % 7}, HOURS)[::24]
    np.testing.assert_array_equal(covariates(daily)["sun_hours"], HOURS.day % 7)


def test_a_long_table_names_sensors_or_covariates():
    wide = pd.DataFrame({"Quay": WET * 1, "Mill": 0}, HOURS)
    long = wide.melt(var_name="site", value_name="closed", ignore_index=False)
    np.testing.assert_array_equal(covariates(long)["closed"], wide)
    assert np.isnan(covariates(long[:288])["closed"][:, 1]).all()
    found = covariates(long.replace({"Quay": "rain", "Mill": "snow"}))
    np.testing.assert_array_equal([found["rain"], found["snow"]], wide.T)


def test_the_latest_issue_is_taken():
    issues = [
        pd.DataFrame({"issued": HOURS.floor("D") - pd.Timedelta(days=n), "rain": n * WET}, HOURS)
        for n in (1, 2)
    ]
    np.testing.assert_array_equal(covariates(pd.concat(issues))["rain"], WET)


def test_two_clocks_get_a_note_whose_flag_joins_them(capsys):
    in_utc = pd.DataFrame({"rain": WET * 1}, HOURS.tz_localize("Asia/Tokyo").tz_convert("UTC"))
    in_utc.to_csv("utc.csv")
    covariates("utc.csv")
    assert "--time-zone" in capsys.readouterr().out
    np.testing.assert_array_equal(covariates("utc.csv", time_zone="Asia/Tokyo")["rain"], WET)
    assert "--time-zone" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pd.DataFrame({"temp": [f"{day} °C" for day in HOURS.day]}, HOURS), "no number"),
        (pd.DataFrame({"strike": 1}, HOURS[[24, 96, 240]]), "most times have no row"),
        (pd.DataFrame({"end": HOURS + pd.Timedelta(days=3), "a": 1}, HOURS), "both hold times"),
    ],
)
def test_a_refusal_offers_no_flag_of_the_readings(table, cause):
    with pytest.raises(UserError, match=cause) as error:
        covariates(table)
    assert set(re.findall(r"--[\w-]+", str(error.value))) <= set(REACHING)


def test_columns_that_run_on_get_a_note(capsys):
    frame = READINGS.assign(temp=np.arange(288) % 19 / 2, wind=np.arange(288) % 11, strike=WET * 1)
    frame.loc["2024-12-11":, ["Quay", "Mill"]] = np.nan
    read_with_covariates(dict(data=frame), DataArgs(data="the DataFrame"))
    assert re.search("temp, wind, strike goes on.*--covariates", capsys.readouterr().out)
    assert len(covariates(["temp", "wind", "strike"], frame)) == 3


def test_a_closure_ends_with_its_flag():
    rates = city(40)
    closed = (rates.index >= "2024-01-30") & (rates.index < "2024-02-09")
    rates.loc[closed, "Quay"] = 0
    frame = drawn(rates).assign(works=closed * 1)
    result = forecast(frame, covariates="works", at="2024-02-08", horizon=48)
    assert not result.values[:24, 0].any()
    assert result.values[24:, 0].sum() == pytest.approx(rates.Quay[-24:].sum(), rel=0.05)
    assert "works: -100 % at 1 of 2 sensors" in result.notes
    assert "stuck" not in "".join(result.notes)


def test_listed_days_on_which_all_reads_0():
    rates = city(73)
    rates[rates.index.normalize().isin(pd.to_datetime(OFF))] = 0
    result = forecast(drawn(rates), holidays=OFF, at=OFF[-1], horizon=48)
    assert not result.values[:24].any() and share(result, rates) == pytest.approx(1, abs=0.05)
    assert "holidays: -100 %" in result.notes


def test_a_sensor_that_is_often_idle_is_not_closed():
    ships = 900.0 * (np.random.default_rng(0).random((200, 1)) < 0.6)
    flag = np.zeros((200, 1))
    flag[np.flatnonzero(ships == 0)[::9]] = 1
    assert not find_closures(ships, Known(200, covariates={"flag": flag}), Period(0, 7))[1]


def test_many_covariates_are_fitted_a_few_at_a_time(monkeypatch):
    sizes = []
    solve = regression._solve
    monkeypatch.setattr(regression, "_solve", lambda *x: sizes.append(x[0].shape[-1]) or solve(*x))
    columns = np.random.default_rng(0).normal(size=(20, 900, 1)).astype(np.float32)
    logs = 0.1 * columns[10:].sum(0)
    effect, each = regression.covariate_effects(
        logs, np.ones_like(logs), list(columns), 1, 7, np.zeros(900)
    )
    assert np.std(effect - logs) < 0.2 * logs.std() and each[:, 10:].any(0).all()
    assert max(sizes) <= 8 * 6
