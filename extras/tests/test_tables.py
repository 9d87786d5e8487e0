"""Tables as people save them give the same Series as a clean one, or a refusal that names the cause."""

import bz2
import gzip
import json
import lzma
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import data
from extras.install import optional
from extras.tables import files
from extras.tests.support import REAL, needs_real_data

TIMES = pd.date_range("2024-03-12 22:00", periods=60, freq="30min")
VALUES = np.random.default_rng(0).integers(0, 9000, (60, 3)) / 4
VALUES[[3, 20], [0, 2]], VALUES[5, 1] = np.nan, 0
IDS = ["007", "Süd 2", "Süd 10"]
WIDE = pd.DataFrame(VALUES, TIMES.rename("time"), IDS)
LONG = WIDE.reset_index().melt("time", var_name="sensor", value_name="flow")
CLEAN = WIDE.to_csv()


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **flags):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return data.load(data.DataArgs(str(path), **flags))

    return read


def assert_clean(series, ids=IDS):
    assert series.ids == ids and series.interval == 1800
    np.testing.assert_array_equal(series.times, TIMES.to_numpy("datetime64[s]"))
    np.testing.assert_array_equal(series.values, VALUES)


def with_columns(**columns):
    return pd.concat([pd.DataFrame(columns), WIDE.reset_index(drop=True)], axis=1).to_csv(
        index=False
    )


def spelled(pattern, swap):
    return WIDE.map(
        lambda x: "" if np.isnan(x) else format(x, pattern).translate(str.maketrans(*swap))
    )


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    **{repr(sep): WIDE.to_csv(sep=sep) for sep in ";\t|"},
    **{
        repr(blank): WIDE.to_csv(na_rep=blank)
        for blank in ("NA", "n/a", "-", "NULL", "#N/A", " ", "offline")
    },
    **{pack.__name__: pack.compress(CLEAN.encode()) for pack in (gzip, bz2, lzma)},
    "decomposed letters": CLEAN.replace("ü", "u\u0308"),
    "full-width digits": CLEAN.replace("5", "\uff15"),
    "two encodings": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "empty columns": CLEAN.replace(",", ",,"),
    "decimal comma": WIDE.to_csv(sep=";", decimal=","),
    "quoted decimal comma": WIDE.to_csv(decimal=","),
    "1,234.50": spelled(",.2f", ("", "")).to_csv(),
    "1.234,50": spelled(",.2f", (",.", ".,")).to_csv(sep=";"),
    "1 234,50": spelled(",.2f", (",.", "\u00a0,")).to_csv(sep=";"),
    "exponents": WIDE.to_csv(float_format="%.8e"),
    "padded": CLEAN.replace(",", " , "),
    "all quoted": WIDE.to_csv(quoting=1),
    "sep line": "sep=;\n" + WIDE.to_csv(sep=";"),
    "title": "Counts, by the city\nExported 2024-04-01\n,,,\n" + CLEAN,
    "units": CLEAN.replace("\n", "\n,veh/h,veh/h,veh/h\n", 1),
    "footer": CLEAN + ",,,\nTotal,1,2,3\nSource: the city\n",
    "joined twice": CLEAN + CLEAN,
    "unnamed time": CLEAN.removeprefix("time"),
    "shuffled": WIDE.sample(frac=1, random_state=0).to_csv(),
    "time last": WIDE.assign(TIME=TIMES).to_csv(index=False),
    "not sensors": with_columns(
        n=range(1, 61), t=TIMES, yy=2024, h=TIMES.hour, wd=TIMES.day_name(), Remark=""
    ),
    "start and end": with_columns(start=TIMES, end=TIMES + pd.Timedelta("30min")),
    "year, month, day": with_columns(
        Year=2024, Month=3, Day=TIMES.day, Hour=TIMES.hour, Minute=TIMES.minute
    ),
    "unix time": with_columns(stamp=TIMES.as_unit("s").astype(int)),
    "unix milliseconds": with_columns(t=TIMES.as_unit("ms").astype(int)),
    "spreadsheet days": with_columns(
        Date=(TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    ),
    "German month": with_columns(Datum=TIMES.strftime("%d. März %Y %H:%M")),
    "date on a day's first row": with_columns(
        day=TIMES.strftime("%F").where(~TIMES.normalize().duplicated(), ""), at=TIMES.strftime("%R")
    ),
    "long": LONG.to_csv(index=False),
    "long, shuffled, numbered": LONG.sample(frac=1, random_state=0).to_csv(),
    "long, with gaps": LONG.dropna().iloc[:, ::-1].to_csv(index=False, sep=";", decimal=","),
    "long, no header": LONG.to_csv(index=False, header=False),
    "long, described": LONG.assign(lat=52.5, lanes=LONG.sensor.str.len(), kind="loop").to_csv(
        index=False
    ),
    "libcity": LONG.rename(columns={"sensor": "entity_id"})
    .assign(type="state")
    .to_csv(index_label="dyna_id"),
    "a row for each sensor": WIDE.T.to_csv(index_label="sensor"),
}
STAMPS = [
    "%FT%T",
    "%FT%TZ",
    "%FT%T.000+01:00",
    "%FT%R-08:00",
    "%F %T-0500",
    "%F %T UTC",
    "%Y/%m/%d %R",
    "%d.%m.%Y %R",
]
STAMPS += [
    "%d/%m/%Y %T",
    "%m/%d/%Y %I:%M:%S %p",
    "%-m/%-d/%y %-H:%M",
    "%d-%b-%Y %R",
    "%d-%b-%y %R",
    "%B %d, %Y %I:%M %p",
]
STAMPS += [
    "%a, %d %b %Y %T GMT",
    "%Y%m%d%H%M",
    "%Y%m%dT%H%M%S",
    "%Y%m%d %R",
    "%c",
    "%R %d.%m.%Y",
    "%Y年%m月%d日 %R",
]
STAMPS += ["%d.%m.%Y %H.%M", "%F %R-%H:59", "%Y %b %d %r"]
SAVED |= {pattern: with_columns(when=TIMES.strftime(pattern)) for pattern in STAMPS}
CLOCKS = [
    "%R",
    "%T",
    "%-H:%M",
    "%I:%M %p",
    "%-I:%M%P",
    "%H%M",
    "%-H%M",
    "%Hh%M",
    "%H.%M",
    "%R-%H:59",
    "%R - %R",
    "%R Uhr",
]
CLOCKS += ["%-I:%M-%-I:59 %p", "%H%M-%H59", "1900-01-01 %T"]
SAVED |= {
    f"date and {c}": with_columns(Date=TIMES.strftime("%d/%m/%Y"), Time=TIMES.strftime(c))
    for c in CLOCKS
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_read_the_same(read, form):
    assert_clean(read(SAVED[form]))


def test_other_containers(read):
    def zipped(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner.csv", CLEAN)

    assert_clean(read(zipped, "table.zip"))
    assert_clean(read(WIDE.to_parquet, "wide.parquet"))
    assert_clean(read(LONG.to_parquet, "long.parquet"))
    assert_clean(read(WIDE.tz_localize("America/Lima").to_parquet, "zoned.parquet"))
    assert_clean(read(lambda path: WIDE.to_excel(path, startrow=2, startcol=1), "wide.xlsx"))
    split = LONG.assign(time=LONG.time.dt.time, date=LONG.time.dt.normalize())
    assert_clean(read(lambda path: split.to_excel(path, index=False), "long.xlsx"))


@pytest.mark.parametrize("unit, kind", [("ns", b"datetime64"), ("us", "datetime64[us]")])
def test_hdf5(read, unit, kind):
    def save(path):
        with h5py.File(path, "w") as file:
            file["df/axis0"], file["df/block0_values"] = [name.encode() for name in IDS], VALUES
            file["df/axis1"] = TIMES.as_unit(unit).astype(int).to_numpy()
            file["df/axis1"].attrs["kind"] = kind

    assert_clean(read(save, "old.h5"))


def test_basicts_and_largest(read):
    def folder(path):
        path.mkdir()
        np.stack([VALUES + 1, VALUES], -1).astype(np.float32).tofile(path / "data.dat")
        (path / "desc.json").write_text(
            json.dumps({"shape": [60, 3, 2], "frequency (minutes)": 30})
        )

    assert_clean(
        read(folder, "basicts", channel="1", start_time="2024-03-12T22:00"), ["0", "1", "2"]
    )
    series = read(
        lambda p: np.savez(p, data=(VALUES[..., None] - 977.7) / 633.3, mean=977.7, std=633.3),
        "his.npz",
        missing="0",
    )
    np.testing.assert_allclose(series.values, np.where(VALUES == 0, np.nan, VALUES), atol=1e-3)


def test_headers_of_numbers_and_none(read):
    bare = pd.DataFrame(VALUES, columns=[773869, 767541, 12])
    calendar = dict(interval="30min", start_time="2024-03-12T22:00")
    assert_clean(read(bare.to_csv(index=False), **calendar), ["773869", "767541", "12"])
    assert_clean(read(bare.to_csv(), **calendar), ["773869", "767541", "12"])
    assert_clean(read(bare.to_csv(index=False, header=False), **calendar), ["0", "1", "2"])
    assert_clean(
        read(bare.to_csv(index=False, header=False, sep=" ", na_rep="nan"), **calendar),
        ["0", "1", "2"],
    )
    assert_clean(read(WIDE.to_csv(header=False)), ["0", "1", "2"])
    assert read("1.5,,2\n2.5,,3\n").values.shape == (2, 3)  # a dead sensor keeps its place
    assert len(read("5,3\n4,4\n2,6\n").values) == 3 and read(
        "5,3\n4,4\n2,6\n", header="yes"
    ).ids == ["5", "3"]


def test_dead_constant_and_late_sensors_keep_their_columns(read, capsys):
    table = WIDE.assign(dead=np.nan, constant=3, late=[np.nan] * 50 + [4] * 10, year=2024)
    assert read(table.to_csv()).ids == [*IDS, "dead", "constant", "late"]
    assert "not taken as sensors: year" in capsys.readouterr().out
    assert read(table.to_csv(), keep_columns=("year",), drop_columns=("DEAD",)).ids == [
        *IDS,
        "constant",
        "late",
        "year",
    ]


def test_gaps_and_clock_changes(read, capsys):
    def table(start, zoned):
        times = pd.date_range(start, periods=8, freq="h", tz="Europe/Berlin")
        return pd.DataFrame(
            {"a": np.arange(8.0) ** 2}, times if zoned else times.tz_localize(None)
        ).to_csv()

    np.testing.assert_array_equal(read(table("2024-03-31", False)).values[:4, 0], [0, 1, np.nan, 4])
    assert "1 steps have no row" in capsys.readouterr().out
    assert read(table("2024-10-27", False)).values[:4, 0].tolist() == [0, 1, 6.5, 16]
    assert "1 rows repeat" in capsys.readouterr().out
    series = read(table("2024-10-27", True))
    assert series.values[:4, 0].tolist() == [0, 1, 4, 9] and pd.DatetimeIndex(series.times).hour[
        :5
    ].tolist() == [
        0,
        1,
        2,
        2,
        3,
    ]
    days = pd.DataFrame({"a": 7}, pd.date_range("2024-03-28", periods=8, tz="Europe/Berlin"))
    assert read(days.to_csv()).interval == 86400


def test_times_that_are_a_little_off(read):
    late = pd.to_timedelta(np.random.default_rng(0).integers(-9, 9, 60), unit="s")
    assert_clean(read(WIDE.set_axis(TIMES + late).to_csv()))


def test_sensors_named_by_two_columns(read):
    both = pd.concat([LONG.assign(direction="N"), LONG.assign(direction="S", flow=1)])
    assert read(both.to_csv(index=False)).ids[:3] == ["007/N", "007/S", "Süd 2/N"]


AMBIGUOUS = "time,a\n01/02/2024 10:00,1\n01/02/2024 11:00,5\n"
REFUSED = [
    (AMBIGUOUS, "--date-order"),
    ("time;a\n2024-01-01;1,234\n2024-01-02;2,345\n", "--decimal"),
    (CLEAN.replace("2024-03-13 05", "2204-03-13 05"), "2204-03-13T05"),
    (CLEAN.replace("2024-03-13 05", "2024-13-13 05"), "2024-13-13"),
    (CLEAN.replace("13 05:00", "13 05:13"), "between steps"),
    (CLEAN.replace(",0.0,", ",1O,"), "'1O' in column Süd 2"),
    (CLEAN.replace(",0.0,", ",0,5,"), "a cell too many"),
    (CLEAN.replace("Süd 2", "007"), "007 more than once"),
    (LONG.assign(speed=LONG.flow * 2).to_csv(index=False), "--channel: flow, speed"),
    (LONG.drop(columns="sensor").to_csv(index=False), "--sensor-column"),
    (gzip.compress(CLEAN.encode())[:200], "cut off"),
    (b"PAR1 and no more", "cut off"),
    (bytes(range(256)) * 9, "no table"),
    (with_columns(time=TIMES.strftime("week %U day %w %H")), "no time that can be read"),
    ("", "empty"),
    ("time,a,b\n", "no"),
]


@pytest.mark.parametrize("content, cause", REFUSED, ids=[cause for _, cause in REFUSED])
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(data.UserError, match=cause):
        read(content)


def test_flags_settle_what_is_ambiguous(read):
    assert str(read(AMBIGUOUS, date_order="mdy").times[0]) == "2024-01-02T10:00:00"
    assert read("time;a\n2024-01-01;1,234\n", decimal="point").values[0, 0] == 1234
    assert_clean(read(LONG.assign(speed=1.5).to_csv(index=False), channel="FLOW"))
    assert (
        read(
            CLEAN.replace("Süd 2", "Юг").replace("ü", "u").encode("cp1251"), encoding="cp1251"
        ).ids[1]
        == "Юг"
    )


def test_limits_and_absent_packages(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1500)
    with pytest.raises(data.UserError, match="GB of text"):
        read(gzip.compress(CLEAN.encode()))
    monkeypatch.setattr(optional, "find_spec", lambda name: None)
    with pytest.raises(data.UserError, match="pip install pandas"):
        read(CLEAN)


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    st.integers(0, 999),
    st.sampled_from([1, 30, 300, 420, 3600, 86400]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["%F %T", "%d.%m.%Y %T", "%b %d %Y %r"]),
    st.booleans(),
)
def test_round_trip(tmp_path_factory, seed, interval, marks, pattern, long):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("round") / "table.csv"
    values = (
        rng.normal(0, 2000, (rng.integers(20, 60), rng.integers(2, 6))).round(2).astype(np.float32)
    )
    values[rng.random(values.shape) < 0.2] = np.nan
    times = pd.date_range(
        pd.Timestamp("2020-01-01") + pd.Timedelta(days=seed),
        periods=len(values),
        freq=f"{interval}s",
    )
    table = pd.DataFrame(values, times.rename("time")).add_prefix("s").reset_index()
    table = (table.melt("time", var_name="sensor") if long else table).sample(
        frac=1, random_state=seed
    )
    table.to_csv(path, sep=marks[0], decimal=marks[1], date_format=pattern, index=False)
    series = data.load(data.DataArgs(str(path)))
    assert series.interval == interval and (series.times == times).all()
    np.testing.assert_array_equal(series.values, values)


def test_a_named_benchmark_keeps_its_clock_change(tmp_path, monkeypatch):
    (tmp_path / "PEMS-BAY").mkdir()
    WIDE.drop(TIMES[10:12]).to_csv(tmp_path / "PEMS-BAY/PEMS-BAY.csv", index_label="")
    pd.to_pickle([IDS, {}, np.eye(3)], tmp_path / "PEMS-BAY/adj_mx_bay.pkl")
    monkeypatch.setitem(
        data.BENCHMARKS, "PEMS-BAY", data.BENCHMARKS["PEMS-BAY"]._replace(shape=(58, 3))
    )
    series = data.load(data.DataArgs("PEMS-BAY", str(tmp_path)))
    assert (
        series.times[10] == TIMES[12]
        and np.isnan(series.values[5, 1])
        and series.graph.shape == (3, 3)
    )


@needs_real_data
@pytest.mark.parametrize(
    "readings, graph, shape, first, kind",
    [
        ("los-loop/los_speed.csv", "los-loop/los_adj.csv", (2016, 207), "773869", "weights"),
        ("PeMSD7M/PeMSD7_V_228.csv", "PeMSD7M/PeMSD7_W_228.csv", (9792, 228), "0", "distances"),
    ],
)
def test_real_tables(capsys, readings, graph, shape, first, kind):
    series = data.load(data.DataArgs(str(REAL / readings), graph=str(REAL / graph)))
    assert series.values.shape == shape and series.ids[0] == first and series.times is None
    np.testing.assert_allclose(
        series.values, np.loadtxt(REAL / readings, delimiter=",")[-shape[0] :], rtol=1e-6
    )
    assert series.graph.max() == 1 and f"taken as {kind}" in capsys.readouterr().out
