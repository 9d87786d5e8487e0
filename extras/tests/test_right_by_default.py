"""Files from the field's bug reports: each gives the right result, or a refusal with its flag."""

import errno
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import data
from data import DataArgs, UserError
from extras.tests.support import PAPERS, SLIM, metrics, refusal, stage2
from harness.run import Run

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2024-01-01", periods=600, freq="h", name="time")
RHYTHM = np.sin(np.pi * TIMES.hour.to_numpy() / 24)[:, None] ** 4
COUNTS = RNG.poisson(60 * RHYTHM, (600, 6)).astype(np.float32)  # with true zeros at night
SPEEDS = RNG.normal(62 - 20 * RHYTHM, 3, (600, 6)).round(1).astype(np.float32)
IDS = ["52", "50", "59", "54", "51", "57"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(values, name="x.csv"):
    if name.endswith(".npy"):
        np.save(name, values)
    else:
        pd.DataFrame(values, TIMES[: len(values)], IDS).to_csv(name)
    return name


def read(name, **flags):
    return data.load(DataArgs(name, **flags))


def trained(name, *flags):
    stage2(
        "--data", name, *PAPERS, *SLIM, "--encoders", "none", "--out", "run", "--overwrite", *flags
    )
    return metrics(Path("run/gwnet-none"))


def with_cells(values, where, number):
    values = values.copy()
    values[where] = number
    return values


both_files = pytest.mark.parametrize("name", ["x.csv", "x.npy"])
SOME = RNG.random(COUNTS.shape) < 0.05

# ---- Readings ------------------------------------------------------------------------------------


@both_files
@pytest.mark.parametrize("values, marker", [(COUNTS, 65535), (COUNTS, -1), (SPEEDS, 0)])
def test_a_marker_or_an_outage_is_missing_in_a_table_and_an_array(name, values, marker):
    save(with_cells(values, SOME, marker), name)
    np.testing.assert_array_equal(read(name).values, with_cells(values, SOME, np.nan))
    kept = read(name, markers=("none",), missing="nan").values
    assert (kept[SOME] == marker).all()


@both_files
def test_true_zeros_stay(name):
    closed_at_night = with_cells(SPEEDS, TIMES.hour < 5, 0)
    closed_on_sundays = with_cells(SPEEDS, TIMES.day_of_week == 6, 0)
    for values in COUNTS, COUNTS // 20, closed_at_night, closed_on_sundays, 5.0 * SOME:
        assert (values == 0).any()
        np.testing.assert_array_equal(read(save(values, name), interval="1h").values, values)


def test_a_run_remembers_that_its_zeros_are_outages_and_an_older_run_keeps_them():
    save(with_cells(SPEEDS, SOME, 0))
    assert trained("x.csv")["config"]["missing"] == "0"
    assert not np.isnan(read("x.csv", old_rules=True).values).any()


@both_files
@pytest.mark.parametrize("step", [100, 420, 590], ids=["training", "validation", "test"])
def test_one_wild_cell_counts_as_an_empty_one(name, step):
    wild, empty = (trained(save(with_cells(COUNTS, (step, 2), x), name)) for x in (1234567, np.nan))
    assert (wild["val"], wild["test"]) == (empty["val"], empty["test"])


def test_a_trained_model_is_scored_without_the_wild_cell_too():
    wanted = trained(save(with_cells(COUNTS, (590, 2), 1234567)))["test"]["mae"]
    stage2("--score", "run/gwnet-none/best.pt", "--out", "scored", "--name", "again")
    assert metrics(Path("scored/again"))["test"]["mae"] == pytest.approx(wanted, rel=1e-4)


def test_growth_and_a_large_sensor_are_not_wild():
    grown = with_cells(COUNTS, slice(500, None), 100 * COUNTS[500:])
    for values in grown, COUNTS * [1000, 1, 1, 1, 1, 1]:
        assert not np.isnan(Run({"data": save(values)}).series.values).any()


@both_files
def test_a_tiny_number_in_place_of_0_is_0(name):
    np.testing.assert_array_equal(read(save(np.maximum(COUNTS, 1e-8), name)).values, COUNTS)
    np.testing.assert_allclose(read(save(COUNTS * 1e-9, name)).values, COUNTS * 1e-9, rtol=1e-5)


def test_historical_inertia_forecasts_no_marker(capsys):
    trained(save(with_cells(COUNTS, SOME, -9999)), "--missing", -9999)
    trained(save(with_cells(COUNTS, SOME, np.nan)))
    marked, empty = re.findall("historical inertia.*", capsys.readouterr().out)
    assert marked == empty


def test_small_scores_are_printed_with_three_digits(capsys):
    trained(save(COUNTS / 1e5))
    said = capsys.readouterr().out
    figures = re.findall(r"(?:MAE|average|loss) +(0\.\d+)", said)
    assert len(figures) == 6 and all(len(x.lstrip("0.")) == 3 for x in figures)


def test_a_presets_stride_leaves_small_data_its_windows():
    trained(save(COUNTS))
    windows = torch.load("run/gwnet-none/last.pt", weights_only=True)["windows"]["train"]
    assert windows.diff().max() == 1


def test_hours_of_sun_are_no_time_of_day():
    days = pd.date_range("2024-01-01", periods=60, name="time")
    pd.DataFrame({"y": COUNTS[:60, 0] + 9, "x_sun_hours": RNG.integers(12, size=60)}, days).to_csv(
        "x.csv"
    )
    series = read("x.csv")
    assert (series.interval, len(series.values)) == (data.DAY, 60)


# ---- Graphs --------------------------------------------------------------------------------------

WEIGHTS = (RNG.random((6, 6)).round(2) * (RNG.random((6, 6)) < 0.7)).astype(np.float32)
PLACES = np.array([0, 700, 1500, 4000, 4600, 9000.0])
METRES = np.abs(PLACES[:, None] - PLACES)
PAIRS = [(a, b) for a in range(6) for b in range(6)]


def graph_of(name, lines=(), **flags):
    if lines:
        Path(name).write_text("\n".join(lines) + "\n")
    return read(save(COUNTS), graph=name, **flags).graph


def test_every_listed_road_stays_and_a_loop_is_no_road():
    lengths = [802, 813, 750, 0, 8300]
    lines = [f"{IDS[n]},{IDS[n + 1]},{length}" for n, length in enumerate(lengths)]
    graph = graph_of("roads.csv", ["from,to,distance", *lines], graph_kind="distances")
    assert np.array_equal(graph > 0, np.eye(6, k=1, dtype=bool))
    assert (np.diff(graph.diagonal(1)[np.argsort(lengths)]) <= 0).all()
    assert "5 edges" in str(data.Series(COUNTS, IDS, graph=graph + np.eye(6)))


def test_a_list_of_all_pairs_keeps_its_numbers():
    weighted = [f"{a} {b} {WEIGHTS[a, b]}" for a, b in PAIRS]
    np.testing.assert_allclose(graph_of("pairs.txt", weighted), WEIGHTS)
    np.save("metres.npy", METRES)
    near = graph_of("metres.npy")
    assert near[0, 1] > near[0, 2] > near[0, 5] == 0
    distances = [f"{IDS[a]},{IDS[b]},{METRES[a, b]}" for a, b in PAIRS]
    np.testing.assert_allclose(graph_of("cost.csv", ["from,to,cost", *distances]), near)
    with pytest.raises(UserError, match="--graph-kind distances"):
        graph_of("weight.csv", ["from,to,weight", *distances])
    np.testing.assert_allclose(graph_of("weight.csv", graph_kind="distances"), near)


def test_sparse_graphs():
    index = np.stack(WEIGHTS.nonzero())
    np.savez("edges.npz", edge_index=index, edge_weight=WEIGHTS[WEIGHTS > 0])
    np.save("index.npy", index)
    for kind in "csr", "csc", "coo":
        sparse.save_npz("sparse.npz", sparse.csr_matrix(WEIGHTS).asformat(kind))
        np.testing.assert_array_equal(graph_of("sparse.npz"), WEIGHTS)
    np.testing.assert_array_equal(graph_of("edges.npz"), WEIGHTS)
    np.testing.assert_array_equal(graph_of("index.npy"), WEIGHTS > 0)
    np.save("index.npy", index + 1)
    with pytest.raises(UserError, match="from 0 to 5"):
        graph_of("index.npy")


def save_long(path):
    wide = pd.DataFrame(SPEEDS, TIMES, IDS)
    wide.melt(ignore_index=False, var_name="entity_id", value_name="speed").to_csv(path)


def test_the_order_of_a_graph_without_ids_is_not_guessed():
    save_long("long.csv")
    np.save("bare.npy", WEIGHTS)
    pd.DataFrame(WEIGHTS, IDS, IDS).to_csv("named.csv")
    with pytest.raises(UserError, match=r"--graph-order file \(52, 50, 59, ...\) or sorted \(50"):
        read("long.csv", graph="bare.npy")
    by_file = read("long.csv", graph="bare.npy", graph_order="file").graph
    np.testing.assert_array_equal(by_file, read("long.csv", graph="named.csv").graph)
    assert np.array_equal(read("long.csv", graph="bare.npy", graph_order="sorted").graph, WEIGHTS)


# ---- Folders, memory and the disk ----------------------------------------------------------------


def test_libcitys_folder():
    Path("town").mkdir()
    save_long("town/town.dyna")
    points = "".join(f'{name},Point,"[1.0, 2.0]"\n' for name in IDS)
    Path("town/town.geo").write_text("geo_id,type,coordinates\n" + points)
    Path("town/town.rel").write_text("rel_id,type,origin_id,destination_id,cost\n0,geo,52,59,233\n")
    series = read("town")
    assert series.ids == IDS and np.array_equal(series.values, SPEEDS)
    assert np.argwhere(series.graph).tolist() == [[0, 2], [2, 0]]


@pytest.mark.parametrize("name", [".", "train.npz"])
def test_dcrnns_windows_are_refused_as_such(name):
    np.savez("train.npz", x=np.ones((9, 12, 4, 2)), y=np.ones((9, 12, 4, 2)))
    with pytest.raises(UserError, match="holds windows"):
        read(name)


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.ENOMEM, "Cannot allocate memory")])
@pytest.mark.parametrize("function", ["load", "atleast_3d"])
def test_an_array_too_large_for_the_memory_is_named(monkeypatch, capsys, error, function):
    def fail(*_, **__):
        raise error if function == "load" else MemoryError

    save(COUNTS, "x.npy")
    monkeypatch.setattr(np, function, fail)
    said = refusal(capsys, stage2, "--data", "x.npy")
    assert re.search("memory ran out while reading .*x.npy", said)
