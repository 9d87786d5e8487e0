"""Files as operators publish them: each is read right, or refused with a flag that settles it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from data import DataArgs, UserError, load
from extras.sources.readers import read_frame

HOURS = pd.date_range("2024-05-13", periods=72, freq="h")
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(60 - 50 * np.cos(HOURS.hour.to_numpy() / 24 * 2 * np.pi), (2, 72)).T.astype(
    float
)
SENSORS = {"A": COUNTS[:, 0], "B": COUNTS[:, 1]}
GAPS = np.where(RANDOM.random(COUNTS.shape) < 0.1, np.nan, COUNTS)


@pytest.fixture
def read(tmp_path):
    def read(table, **flags):
        files = table if isinstance(table, dict) else {"": table}
        for name, content in files.items():
            path = tmp_path / "readings" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(
                content if isinstance(content, str) else content.to_csv(index=False), "utf-8"
            )
        return load(DataArgs(str(tmp_path / "readings"), **flags))

    return read


def assert_read(series, values=COUNTS, ids=("A", "B"), times=HOURS):
    assert series.ids == list(ids)
    np.testing.assert_array_equal(series.values, values)
    if times is None:
        assert series.times is None
    else:
        np.testing.assert_array_equal(series.times, times.to_numpy("datetime64[s]"))


def wide(**columns):
    return pd.DataFrame(columns | SENSORS)


def long(**columns):
    return wide(**columns).melt(list(columns), var_name="site", value_name="n")


def day_rows(names, **ids):
    ids = ids or {"site": ["A", "B"]}
    labels = pd.DataFrame(ids).loc[[0, 0, 0, 1, 1, 1]].assign(date=[*HOURS[::24].date] * 2)
    return labels.reset_index(drop=True).join(pd.DataFrame(COUNTS.T.reshape(6, 24), columns=names))


def wandering(least, most):
    return HOURS + pd.to_timedelta(np.random.default_rng(most).integers(least, most, 72), unit="s")


DAYS = HOURS.strftime("%Y-%m-%d")
READ_RIGHT = {
    "parts, by position": wide(aa=2024, bb=5, cc=HOURS.day, ee=HOURS.hour),
    "parts, from the minute up": long(MM=0, HH=HOURS.hour, DD=HOURS.day, MO=5, YY=24),
    "day of the year": long(vuosi=24, paivan_numero=HOURS.day_of_year, tunti=HOURS.hour),
    "seconds of the day": long(dag=DAYS, tid=3600 * HOURS.hour),
    "ids, versions and codes": wide(
        Zeit=HOURS,
        Gerät=88123,
        SW_Version=3,
        A_Status=HOURS.day % 2,
        Qualität=RANDOM.integers(80, 101, 72),
    ),
    "a code beside each sensor": wide(time=HOURS, A_q=COUNTS[:, 0] % 2, B_q=0),
    "one status name for all": wide(time=HOURS, s=0, u=0)[["time", "A", "s", "B", "u"]].set_axis(
        ["time", "A", "status", "B", "status"], axis=1
    ),
    "hours across, from 1": day_rows([f"HOR{n}" for n in range(1, 25)]).assign(peak_time="08:00"),
    "SCATS": day_rows([f"V{n:02}" for n in range(24)]).assign(QT_VOLUME_24HOUR=range(2000, 2006)),
    "a total below the days": day_rows(range(24)).to_csv(index=False)
    + "Total,"
    + ",9" * 24
    + "\nEnd",
    "a total below the hours": wide(date=DAYS, hour=HOURS.hour).to_csv(index=False) + "Sum,828,9,9",
    "two header rows": ",,Hour" + "," * 23 + "\n" + day_rows(range(24)).to_csv(index=False),
    "polled, each at its own time": pd.DataFrame(
        {"park": np.repeat(["A", "B"], 72), "capacity": 500, "free": COUNTS.T.ravel()}
    ).assign(updated=wandering(-1200, 1200).append(wandering(-900, 900))),
    "polled, always late": wide(time=wandering(100, 2400)),
    "a file a day, beside others": {
        **{
            f"{day}.csv": rows.drop(columns="day")
            for day, rows in wide(day=DAYS, hour=HOURS.hour).groupby("day")
        },
        "2024-05-16.csv": "",
        "stations.csv": "id,lat\nA,1\nB,2\n",
        "README.md": "Counts",
    },
}


@pytest.mark.parametrize("kind", READ_RIGHT)
def test_layouts(read, kind):
    assert_read(read(READ_RIGHT[kind]))


def test_the_reader_shows_its_work(read, capsys):
    read(long(date=DAYS, hour=HOURS.hour).assign(status=0))
    shown = capsys.readouterr().out
    assert "Time: date, hour. Sensors: 2, named in site. Readings: n." in shown
    assert "left out: status" in shown


def test_a_model_of_misread_columns_is_told_so(read, capsys):
    trained_on = ("A", "B", "A-status")
    assert read(wide(time=HOURS).assign(**{"A-status": 0}), keep_columns=trained_on).ids == [
        *trained_on
    ]
    assert "look like ids, codes or times: A-status" in capsys.readouterr().out
    with pytest.raises(UserError, match="retrain"):
        read(long(ds=range(72)), keep_columns=("ds", "n"))


def test_steps_without_dates(read):
    steps = (
        long(k=5 * np.arange(72))
        .replace({"site": {"A": "3", "B": "7"}})
        .rename(columns={"site": "z"})
    )
    assert_read(read(steps), ids=["3", "7"], times=None)
    assert_read(read(steps, interval="1h", start_time="2024-05-13"), ids=["3", "7"])
    assert_read(read(wide(M=5, D=HOURS.day, HH=HOURS.hour)), times=None)
    assert_read(read(long(month=pd.period_range("2001-01", periods=72, freq="M"))), times=None)


def test_a_numbered_day_and_its_seconds_keep_a_gap(read):
    table = long(day=HOURS.day, sec=3600 * HOURS.hour).drop([30, 102])
    values = COUNTS.copy()
    values[30] = np.nan
    assert_read(read(table), values, times=None)


def test_numbered_sensors_and_weather_are_no_times_and_no_ids(read):
    days = pd.date_range("2024", periods=72)
    routes = pd.DataFrame(RANDOM.poisson(np.arange(24) * 5 + 50, (72, 24)), days)
    assert read(routes.to_csv()).values.shape == (72, 24)
    rides = routes.melt(var_name="route", ignore_index=False).to_csv()
    assert read(rides).values.shape == (72, 24)
    table = wide(time=HOURS, weather=RANDOM.choice(["rain", "mist"], 72))
    assert_read(read(pd.concat([table, table[10:20].assign(weather="snow")])))


def test_sensors_that_only_sound_like_something_else(read):
    names = [
        "Quality Street",
        "Penn",
        "Penn State",
        "Station",
        "Class B",
        "D",
        "M",
        "H",
        "Travel time",
    ]
    table = pd.DataFrame(RANDOM.poisson(9, (72, 9)), columns=names).assign(
        date=pd.date_range("2024", periods=72)
    )
    assert read(table).ids == names
    daily = pd.DataFrame(RANDOM.poisson(np.tile([20, 200], 12), (72, 24))).assign(
        date=table["date"]
    )
    assert read(daily).values.shape == (72, 24)


@pytest.mark.parametrize("marker", [-1, -999.9, 9999, 65535])
def test_markers(read, capsys, marker):
    table = pd.DataFrame(GAPS, columns=["A", "B"]).fillna(marker).assign(time=HOURS)
    assert_read(read(table), GAPS)
    assert f"cells of {marker} count as missing" in capsys.readouterr().out
    assert np.float32(marker) in read(table, markers=("none",)).values


def test_a_marker_is_remembered_and_signed_readings_stay(read, tmp_path):
    read(pd.DataFrame(GAPS, columns=["A", "B"]).fillna(-1))
    cfg = DataArgs(str(tmp_path / "readings"))
    load(cfg)
    assert cfg.markers == ("-1",)
    signed = np.c_[COUNTS[:, 0] - 60, COUNTS[:, 1] - COUNTS[:, 1].min() - 1]
    assert_read(read(pd.DataFrame(signed, columns=["A", "B"]).assign(time=HOURS)), signed)


@pytest.mark.parametrize("times", [HOURS, None])
def test_a_sensor_that_mostly_says_a_word_keeps_its_readings(read, times):
    table = wide() if times is None else wide(time=times)
    table = table.assign(A=["Ausfall"] * 60 + list(COUNTS[60:, 0]), C="Ausfall")
    values = np.c_[COUNTS, np.full(72, np.nan)]
    values[:60, 0] = np.nan
    assert_read(read(table), values, "ABC", times)


def test_sensors_that_share_a_name_stay_apart(read):
    others = [
        long(time=HOURS).assign(site=lambda rows, n=n: rows.site + str(n), lat=0.5)
        for n in range(12)
    ]
    shared = long(time=HOURS).assign(lat=np.repeat([1.5, 2.5], 72), site="Ring")
    series = read(pd.concat([*others, shared]))
    assert series.ids[-2:] == ["Ring/1.5", "Ring/2.5"]
    np.testing.assert_array_equal(series.values[:, -2:], COUNTS)
    # A later file, with only one of the two, gives it the id that a trained model knows.
    assert (
        read(pd.concat([*others, shared[:72]]), keep_columns=tuple(series.ids)).ids
        == series.ids[:-1]
    )


@pytest.mark.parametrize(
    "spelling", ["Mill\u00a0Road", "Mill  Road", "Mill Road\u200b", "MILL ROAD"]
)
def test_one_sensor_in_two_spellings(read, spelling):
    table = long(time=HOURS).replace({"site": {"B": "Mill Road"}})
    table.loc[130:, "site"] = spelling
    assert_read(read(table), ids=["A", "Mill Road"])


def test_service_days(read):
    later = HOURS + pd.Timedelta("4h")
    assert_read(read(long(date=DAYS, hour=later.hour)), times=later)
    assert_read(
        read(wide(date=DAYS, time=[f"{hour + 4}:00:00" for hour in HOURS.hour])), times=later
    )
    assert_read(
        read(day_rows([f"{n % 24:02}-{(n + 1) % 24:02}" for n in range(4, 28)])), times=later
    )
    in_order_of_the_clock = wide(date=DAYS, hour=later.hour).sort_values(["date", "hour"])
    assert_read(read(in_order_of_the_clock, day_start="04:00"), times=later)
    assert read(wide(date=DAYS, hour=later.hour), day_start="00:00").times[0] == HOURS[0]


WEEKS = pd.date_range("2020-01-06", periods=72, freq="7D")
MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS")
ONE_DAY_ROW = day_rows(range(24))[:3].drop(columns="site")
TWICE = pd.concat(
    [long(time=HOURS).assign(n=1), long(time=HOURS).assign(n=lambda rows: rows.n - 1)]
)
# The cause that a refusal names: the table, the flag, and how the result departs from COUNTS.
SETTLED = {
    "longer than a day": (wide(date=WEEKS), {"ignore_dates": True}, {"times": None}),
    "weeks or months": (
        long(date=MONTHS.strftime("%d/%m/%Y")),
        {"ignore_dates": True},
        {"times": None},
    ),
    "steps of a day, or sensors": (
        ONE_DAY_ROW,
        {"layout": "day-rows"},
        {"values": COUNTS[:, :1], "ids": ["value"]},
    ),
    "A, B has several readings": (TWICE, {"repeats": "sum"}, {}),
    "between steps": (
        wide(time=HOURS + pd.to_timedelta(25 * (np.arange(72) == 9), unit="min")),
        {"snap": True},
        {},
    ),
    "no times of day": (
        {f"{day}.csv": rows.drop(columns="day") for day, rows in wide(day=DAYS).groupby("day")},
        {"interval": "1h"},
        {},
    ),
    "'E07' in column A": (
        pd.DataFrame(GAPS, columns=["A", "B"]).assign(time=HOURS).to_csv(index=False, na_rep="E07"),
        {"markers": ("E07",)},
        {"values": GAPS},
    ),
    "column kind_id names sensors": (
        wide(kind_id=["x", "y"] * 36).replace("x", "u"),
        {"layout": "wide"},
        {"times": None},
    ),
    "may hold hours or sensors": (
        wide(date=DAYS, k=HOURS.hour).drop(columns="B"),
        {"time_column": ("date", "k")},
        {"values": COUNTS[:, :1], "ids": "A"},
    ),
    "say what they count": (
        wide(date=DAYS, time=60 * HOURS.hour)[:4],
        {"clock_unit": "minutes"},
        {"values": COUNTS[:4], "times": HOURS[:4]},
    ),
}


@pytest.mark.parametrize("cause", SETTLED)
def test_a_refusal_names_a_flag_that_works(read, cause):
    table, flag, result = SETTLED[cause]
    with pytest.raises(UserError, match=cause) as refusal:
        read(table)
    assert "--" + next(iter(flag)).replace("_", "-") in str(refusal.value)
    assert_read(read(table, **flag), **result)


def test_snap_resamples(read):
    series = read(wide(time=HOURS), snap=True, interval="3h", repeats="sum")
    assert_read(series, COUNTS.reshape(24, 3, 2).sum(axis=1), times=HOURS[::3])


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_the_same_instants_read_the_same_in_a_zone(read, start):
    paris = pd.date_range(start, periods=72, freq="h", tz="Europe/Paris")
    local = paris.tz_localize(None)
    for times in (paris.tz_convert("Asia/Tokyo"), paris.as_unit("s").astype(int), local):
        series = read(long(time=times), time_zone="Europe/Paris")
        assert_read(series, times=local)
        assert series.zone == "Europe/Paris"
    assert read(wide(time=paris)).zone == "Europe/Berlin"  # whose clock is the same
    assert read(wide(time=paris.tz_convert("Asia/Kolkata"))).zone == "+05:30"
    assert read(wide(time=local)).zone == ""
    with pytest.raises(UserError, match="--time-zone Paris"):
        read(wide(time=paris), time_zone="Paris")


def test_empty_rows_at_the_end_stay_steps(read):
    table = wide(time=HOURS)
    table.loc[60:, ["A", "B"]] = np.nan
    assert_read(read(table), table[["A", "B"]].to_numpy())


def test_a_data_frame_is_read_as_a_file_is():
    frame = pd.DataFrame(SENSORS, HOURS.tz_localize("America/Lima"))
    series = read_frame(frame, DataArgs("the DataFrame"))
    assert_read(series)
    assert series.zone == "America/Lima"
    series.values[:] = 0
    np.testing.assert_array_equal(frame, COUNTS)


def test_memory_grows_with_the_table(read):
    def peak(steps):
        times = pd.date_range("2024-01-01", periods=steps, freq="h")
        table = pd.DataFrame(RANDOM.poisson(50, (steps, 8)), times).melt(
            var_name="site", ignore_index=False
        )
        text = table.to_csv()
        tracemalloc.start()
        read(text)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2000) < 15 * peak(200)
