"""The field's own formats give the right readings, or a refusal whose flag does."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.io import savemat

import data
from data import DataArgs, UserError, load
from extras.sources.readers import read_in_memory
from extras.tests.support import PAPERS, SLIM, TINY, refusal, stage1, stage2, stopped_in_epoch

TIMES = pd.date_range("2024-02-07", periods=120, freq="h")  # from a Wednesday on
FLOW = np.random.default_rng(0).poisson(50, (120, 6)).astype(np.float32)
BOTH = np.stack([FLOW, FLOW + 100], -1)  # (steps, sensors, channels)
BY_DAY = FLOW.T.reshape(6, 5, 24)  # (sensor, day, slot)
HOUR, WEEKDAY = TIMES.hour.to_numpy(), TIMES.day_of_week.to_numpy()
ROAD = np.eye(6, k=1, dtype=np.float32)
NAMES = list("abcdef")
NUMBERS = list("012345")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **flags):
    return load(DataArgs(str(path), **flags))


def read_table(table, **flags):
    with open("t.csv", "w") as file:
        file.write(table if isinstance(table, str) else table.to_csv(index=False))
    return read("t.csv", **flags)


def assert_read(series, values=FLOW, ids=NUMBERS):
    assert series.ids == ids
    np.testing.assert_array_equal(series.values, values)


def save_hdf(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = array.T
        file["x"].attrs["MATLAB_class"] = np.bytes_("single")


# ---- A row for each sensor -----------------------------------------------------------------------

SAVERS = {
    "x.npy": np.save,
    "x.h5": lambda path, array: save_hdf(path, x=array),
    "x.mat": lambda path, array: savemat(path, {"tensor": array, "rate": 5, "about": "text"}),
    "struct.mat": lambda path, array: savemat(path, {"set": {"flow": array, "rate": 5}}),
    "new.mat": save_matlab_73,
}


@pytest.mark.parametrize("name", SAVERS)
def test_arrays_in_any_container(name):
    SAVERS[name](name, BOTH)
    assert_read(read(name, channel="1"), FLOW + 100)
    for turned in (FLOW.T, BY_DAY):
        SAVERS[name](name, turned)
        with pytest.raises(UserError, match="--layout sensor-rows .* --layout wide"):
            read(name)
        assert_read(read(name, layout="sensor-rows"))
        assert len(read(name, layout="wide").values) == 6
    with pytest.raises(UserError, match="leave --channel out"):
        read(name, layout="sensor-rows", channel="1")


def test_a_slightly_wide_array_gets_a_note_and_a_trained_models_none(capsys):
    np.save("x.npy", np.ones((60, 120)))
    read("x.npy", keep_columns=tuple(map(str, range(120))))
    assert not capsys.readouterr().out
    read("x.npy")
    assert "--layout sensor-rows" in capsys.readouterr().out


ROWS = pd.DataFrame(FLOW.T.astype(int))
STATIONS = [str(n) for n in range(4001, 4007)]
DAYS = pd.MultiIndex.from_product([NAMES, range(5)], names=["sensor", "day"])
TURNED = {
    "bare": (ROWS.to_csv(index=False, header=False), NUMBERS),
    "as pandas saves it": (ROWS.to_csv(), NUMBERS),
    "names": (ROWS.set_axis(NAMES).to_csv(header=False), NAMES),
    "numeric ids": (ROWS.set_axis(STATIONS).to_csv(header=False), STATIONS),
    "counted steps": (ROWS.set_axis(STATIONS).to_csv(index_label="station"), STATIONS),
    "more about each": (ROWS.add_prefix("t").assign(lat=51.5, id=NAMES), NAMES),
    "sorted as text": (ROWS.add_prefix("t").sort_index(axis=1).assign(id=NAMES), NAMES),
    "title and footer": (f"Counts\n{ROWS.set_axis(NAMES).to_csv()},\nSource: us\n", NAMES),
    "dates": (ROWS.set_axis(NAMES).set_axis(TIMES, axis=1).to_csv(), NAMES),
    "numbered days": (pd.DataFrame(BY_DAY.reshape(30, 24), DAYS).to_csv(), NAMES),
}


@pytest.mark.parametrize("form", TURNED)
def test_a_table_with_a_row_for_each_sensor(form):
    table, ids = TURNED[form]
    assert_read(read_table(table, layout="sensor-rows"), ids=ids)


def test_a_table_is_questioned_and_refused_for_the_cause():
    with pytest.raises(UserError, match="--layout sensor-rows"):
        read_table(TURNED["bare"][0])
    with pytest.raises(UserError, match="column time gives each row a time"):
        read_table(pd.DataFrame(FLOW, columns=NAMES).assign(time=TIMES), layout="sensor-rows")
    with pytest.raises(UserError, match="a row has no sensor in id"):
        read_table(ROWS.add_prefix("t").assign(id=["", *NAMES[1:]]), layout="sensor-rows")
    twice = ROWS.add_prefix("t").assign(site=list("aabbcc"), lane=[1, 2] * 3)
    with pytest.raises(UserError, match="sensor a has several rows.*--sensor-column"):
        read_table(twice, layout="sensor-rows")
    series = read_table(twice, layout="sensor-rows", sensor_column="site,lane")
    assert_read(series, ids=["a/1", "a/2", "b/1", "b/2", "c/1", "c/2"])


def test_layout_reaches_every_command(capsys):
    np.save("x.npy", BY_DAY)
    source = ["--data", "x.npy", "--interval", "1h", "--split", "8:1:1"]
    commands = [
        (stage1, *TINY, "--history", 48, "--masks", "temporal"),
        (stage2, *PAPERS, *SLIM, "--encoders", "none", "--out", "alone"),
        (stage2, "--inspect", "--out", "look"),
        (stage2, "--predict", "simulated"),
    ]
    for command in commands:
        assert "--layout sensor-rows" in refusal(capsys, *command, *source)
        command[0](*command[1:], *source, "--layout", "sensor-rows")
        assert "120 steps x 6 sensors" in capsys.readouterr().out


# ---- Channels ------------------------------------------------------------------------------------

PAIRS = [f"{sensor}/{channel}" for sensor in NUMBERS for channel in "01"]


def test_one_channel_is_stored_as_it_was_released():
    assert DataArgs().channel == "" and DataArgs(channel="1").channel == "1"
    assert DataArgs(channel=("1",)) == DataArgs(channel="1")


def test_each_channel_is_a_series_with_its_sensors_roads():
    np.save("x.npy", BOTH)
    np.save("road.npy", ROAD)
    series = data.load(DataArgs("x.npy", graph="road.npy", channel=("0", "1")))
    assert_read(series, BOTH.reshape(120, 12), PAIRS)
    np.testing.assert_array_equal(series.graph, np.eye(12, k=2))
    assert_read(read_in_memory(BOTH, DataArgs(channel=(0, 1))), series.values, PAIRS)
    with pytest.raises(UserError, match="--channel 2: .* 0 to 1"):
        read("x.npy", channel=("0", "2"))


def test_several_columns_of_a_table():
    rows = {"time": TIMES.repeat(2), "site": ["a", "b"] * 120}
    rows |= {"flow": FLOW[:, :2].ravel(), "speed": FLOW[:, 2:4].ravel()}
    series = read_table(pd.DataFrame(rows), channel=("flow", "speed"))
    assert_read(series, FLOW[:, [0, 2, 1, 3]], ["a/flow", "a/speed", "b/flow", "b/speed"])
    wide = pd.DataFrame(FLOW, columns=NAMES).assign(time=TIMES)
    assert_read(read_table(wide, channel=("c", "a")), FLOW[:, [2, 0]], ["c", "a"])


def test_a_model_of_two_channels_forecasts_both():
    np.save("x.npy", BOTH)
    source = ["--data", "x.npy", "--split", "8:1:1", "--channel", 0, 1, "--out", "run"]
    stage2(*source, *PAPERS, *SLIM, "--encoders", "none", "--name", "net")
    stage2("--predict", "run/net/best.pt", "--data", "x.npy", "--to", "next.csv")
    assert list(pd.read_csv("next.csv"))[1:] == PAIRS


def with_channels(*columns):
    shared = np.stack(columns, -1)[:, None].repeat(6, axis=1)
    return np.concatenate([FLOW[..., None], shared], -1, dtype=np.float32)


def assert_calendar(series, weekdays=WEEKDAY, hours=HOUR):
    slots, days, clock = data.calendar(series)
    assert (series.interval, series.times, slots, days) == (3600, None, 24, 7 * weekdays.any())
    np.testing.assert_array_equal(clock, np.stack([hours, weekdays], 1))


@pytest.mark.parametrize(
    "columns, weekdays",
    [
        ((HOUR / 24, WEEKDAY), WEEKDAY),
        ((HOUR / 24, WEEKDAY / 7), WEEKDAY),
        ((WEEKDAY, HOUR), WEEKDAY),
        ((HOUR / 24,), 0 * WEEKDAY),
        ((HOUR / 24, FLOW[:, 0] % 7), 0 * WEEKDAY),
    ],
)
def test_a_calendar_in_the_channels(columns, weekdays):
    np.save("x.npy", with_channels(*columns)[5:])
    assert_calendar(data.load(DataArgs("x.npy")), weekdays[5:], HOUR[5:])
    assert read("x.npy", start_time="2024-02-07T05:00").times[-1] == TIMES[-1]


def test_a_run_from_before_that_goes_on_without_such_a_calendar(tmp_path):
    np.save("x.npy", with_channels(HOUR / 24, WEEKDAY))
    brief = [*PAPERS, *SLIM, "--encoders", "none", "--input-len", 2, "--horizon", 2]
    with stopped_in_epoch(2):
        stage2("--data", "x.npy", "--out", "run", *brief, "--as-given")
    last = torch.load("run/gwnet-none/last.pt", weights_only=True)
    assert last["task"]["slots"] == 0 and last["data"].pop("as_given")
    torch.save(last | {"format": 2}, "run/gwnet-none/last.pt")
    stage2("--out", "run", "--resume", "--encoders", "none")
    assert torch.load("run/gwnet-none/last.pt", weights_only=True)["finished"]


def test_other_channels_are_no_calendar():
    np.save("x.npy", with_channels(FLOW[:, 0] / 100, np.arange(120), 0 * HOUR, WEEKDAY))
    series = read("x.npy")
    assert series.interval == 0 and series.clock is None


# ---- Containers ----------------------------------------------------------------------------------


def test_the_folder_of_basicts(tmp_path, capsys):
    meta = {"shape": [120, 6], "frequency (minutes)": 60, "regular_settings": {"null_val": 0.0}}
    (tmp_path / "meta.json").write_text(json.dumps(meta))
    stamps = np.stack([HOUR / 24, WEEKDAY / 7], 1).astype(np.float32)
    for split, steps in dict(train=slice(84), val=slice(84, 96), test=slice(96, 120)).items():
        np.save(f"{split}_data.npy", FLOW[steps])
        np.save(f"{split}_timestamps.npy", stamps[steps])
    assert_read(read(tmp_path))
    assert_calendar(read("meta.json"))
    said = capsys.readouterr().out
    assert "--split 84:12:24" in said and "0 counts as missing" in said
    (tmp_path / "val_data.npy").unlink()
    with pytest.raises(UserError, match="val_data.npy"):
        read(tmp_path)


def test_a_matlab_file_of_several_variables(tmp_path, capsys):
    savemat("x.mat", {"flow": FLOW, "road": sparse.csc_matrix(ROAD.astype(float))})
    with pytest.raises(UserError, match=r"flow \(120, 6\), road \(6, 6\): .* --sheet"):
        read("x.mat")
    series = read("x.mat", sheet="flow", graph="x.mat", header="no")
    assert_read(series)
    np.testing.assert_array_equal(series.graph, ROAD)
    assert "--header has no effect" in capsys.readouterr().out
    (tmp_path / "x.mat").write_bytes((tmp_path / "x.mat").read_bytes()[:500])
    with pytest.raises(UserError, match="cut off"):
        read("x.mat")


def test_a_grid():
    grid = BOTH.swapaxes(1, 2).reshape(120, 2, 3, 2)
    dates = np.array([f"{time:%Y%m%d}{time.hour + 1:02}" for time in TIMES], "S")
    is_kept = TIMES.day != 9
    save_hdf("x.h5", data=grid[is_kept], date=dates[is_kept])
    series = read("x.h5", channel=("0", "1"))
    assert_read(series, np.where(is_kept[:, None], BOTH.reshape(120, 12), np.nan), PAIRS)
    np.testing.assert_array_equal(series.times, TIMES.to_numpy("datetime64[s]"))
    save_hdf("x.h5", data=BOTH.reshape(120, 3, 2, 2))
    with pytest.raises(UserError, match=r"\(120, 3, 2, 2\).*\(steps, channels, rows, columns\)"):
        read("x.h5")


def test_a_benchmark_states_its_interval(tmp_path, monkeypatch):
    monkeypatch.setitem(data.BENCHMARKS, "NEW", data.Benchmark((120, 6), "2024-02-07", 48, {}))
    (tmp_path / "NEW").mkdir()
    np.savez("NEW/NEW.npz", data=BOTH)
    (tmp_path / "NEW/NEW.csv").write_text("from,to,cost\n0,1,5\n")
    series = data.load(DataArgs("NEW", ".", interval="15min", channel=("0", "1")))
    assert series.times[4] == TIMES[1] and series.ids == PAIRS and series.graph.sum() == 4


# ---- Tables --------------------------------------------------------------------------------------


@pytest.mark.parametrize(
    "name, text",
    [
        ("last_update.txt", "05/04/2024\n"),
        ("updated.csv", "Exported on 2024-04-05, 12:00"),
        ("notes 2024-04-05.txt", "Counter a was moved.\nAsk us, or see page 3.\n"),
    ],
)
def test_a_note_in_a_folder_is_left_out(tmp_path, capsys, name, text):
    for n, file in enumerate(["a.csv", "b.csv", "c.txt"]):
        pd.DataFrame({"time": TIMES, "count": FLOW[:, n]}).to_csv(file, index=False)
    (tmp_path / name).write_text(text)
    assert_read(read(tmp_path), FLOW[:, :3], NAMES[:3])
    assert f"files left out: {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "pattern, ids",
    [
        ("{0}H{1:02}", ["R1", "R2"]),
        ("h{1}_{0}", ["in", "out"]),
        ("{0} {1}:00", ["North", "South"]),
        ("{0}H{1:02}", ["R1"]),
    ],
)
def test_each_directions_hours_across(pattern, ids):
    hours = {
        pattern.format(name, hour): BY_DAY[n, :, hour]
        for hour in range(24)
        for n, name in enumerate(ids)
    }
    table = pd.DataFrame({"date": TIMES[::24], **hours})
    series = read_table(table)
    np.testing.assert_array_equal(series.values, FLOW[:, : len(ids)])
    assert series.interval == 3600 and (series.ids == ids or len(ids) == 1)


def test_directions_at_several_sites():
    hours = {
        f"R{n + 1}H{hour:02}": FLOW[hour::24, n : n + 3 : 2].T.ravel()
        for n in (0, 1)
        for hour in range(24)
    }
    table = pd.DataFrame({"site": np.repeat(["a", "b"], 5), "date": [*TIMES[::24]] * 2, **hours})
    assert_read(read_table(table), FLOW[:, :4], ["a/R1", "a/R2", "b/R1", "b/R2"])


@pytest.mark.parametrize(
    "before, after, sensors",
    [
        ({"TKNR": 17, "time": TIMES}, {}, []),
        ({"time": TIMES, "Abschnitt": 3, "Netz": 12}, {}, []),
        ({"time": TIMES}, {"route": 5, "lane": 2}, []),
        ({"time": TIMES}, {"Mill Road": 7, "s2": 9, "shut": 0}, ["Mill Road", "s2", "shut"]),
    ],
)
def test_ids_that_never_change_are_no_sensors(before, after, sensors):
    table = pd.DataFrame(before | {"s0": FLOW[:, 0], "s1": FLOW[:, 1]} | after)
    assert read_table(table).ids == ["s0", "s1", *sensors]
    kept = tuple(table.columns.drop("time"))
    assert read_table(table, keep_columns=kept).ids == list(kept)
