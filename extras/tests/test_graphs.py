import pickle

import numpy as np
import pandas as pd
import pytest

import data
from extras.sources import graphs
from extras.tests.support import REAL, needs_real_data
from harness.reading import read_graph

IDS = ["30", "10", "20", "40"]
WEIGHTS = np.array([[1, 0.5, 0, 0], [0, 1, 0.25, 0], [0, 0, 1, 0.75], [0, 0, 0, 1]], np.float32)
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)
LABELLED = pd.DataFrame(WEIGHTS, IDS, IDS).sort_index().sort_index(axis=1)
EDGES = "from,to,cost\n30,10,5.5\n10,20,7\n20,40,1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="graph.csv", ids=IDS, **flags):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(tmp_path / name, ids, data.DataArgs(**flags))

    return read


@pytest.mark.parametrize(
    "content",
    [
        EDGES,
        EDGES.encode("utf-16"),
        EDGES.upper().replace(",", ";").replace(".", ",").replace("\n", "\r\r\n"),
        "Roads\n\n" + EDGES + ",,\n",
        EDGES.removeprefix("from,to,cost\n"),
        "n,target,source\n1,10.0,30.0\n2,20.0,10.0\n3,40.0,20.0\n",
        "a b\n30 10\n10 20\n20 40\n",
        "from,to,distance\n0,1,9\n1,2,9\n2,3,9\n",  # by row number
    ],
)
def test_edge_lists(read, content):
    np.testing.assert_array_equal(read(content), CHAIN)


def test_edges_to_other_sensors_are_left_out_with_a_note(read, capsys):
    np.testing.assert_array_equal(read(EDGES + "20,99,1\n98,99,1\n"), CHAIN)
    assert "the data lacks are left out, such as '98', '99'" in capsys.readouterr().out
    graph = read("from,to,weight\n99,30,0.1\n30,10,0.5\n10,20,0.25\n20,40,0.75\n")
    np.testing.assert_array_equal(graph, np.triu(WEIGHTS, 1))


def test_an_edge_without_a_weight_is_left_out_with_a_notice(read, capsys):
    graph = read("from,to,weight\n30,10,0.5\n10,20,\n20,40,0.75\n")
    np.testing.assert_array_equal(graph, np.diag([0.5, 0, 0.75], k=1))
    assert "1 in all, such as 10 to 20" in capsys.readouterr().out


@pytest.mark.parametrize(
    "content",
    [
        pd.DataFrame(WEIGHTS).to_csv(index=False, header=False),
        pd.DataFrame(WEIGHTS).to_csv(),
        LABELLED.to_csv(),
        LABELLED.to_csv(index_label="sensor", sep=";", decimal=","),
        LABELLED.to_csv(index=False),
        LABELLED.to_csv(header=False),
        LABELLED.stack().rename_axis(["from", "to"]).rename("weight").to_csv(),
    ],
)
def test_weights(read, content):
    np.testing.assert_array_equal(read(content), WEIGHTS)


def test_distances_become_weights(read, capsys):
    text = "0,1,9\n1,0,2\n9,2,0\n"
    variance = np.var([0, 1, 9, 1, 0, 2, 9, 2, 0])
    np.testing.assert_allclose(
        read(text, ids=IDS[:3])[1], np.exp(-np.array([1, 0, 4]) / variance), rtol=1e-6
    )
    assert read(text, ids=IDS[:3])[0, 2] == 0 and "taken as distances" in capsys.readouterr().out
    assert read(text, ids=IDS[:3], graph_kind="weights")[0, 2] == 9


@pytest.mark.parametrize("protocol", [0, 2, 4, 5])
def test_pickles(read, protocol):
    content = [list(LABELLED), {}, LABELLED.to_numpy()]
    np.testing.assert_array_equal(read(pickle.dumps(content, protocol), "adj_mx.pkl"), WEIGHTS)
    np.testing.assert_array_equal(read(pickle.dumps(WEIGHTS, protocol), "adj_mx.pkl"), WEIGHTS)


def test_no_code_runs_from_a_pickle(read, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    with pytest.raises(data.UserError, match="asks to run"):
        read(pickle.dumps([IDS, {}, Trap()]), "adj_mx.pkl")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "content, cause",
    [
        (EDGES.replace("40", "99"), "no sensor '99', and no edge names its 40"),
        ("from,to\n1,2\n2,3\n3,4\n", "no sensor '1'"),  # rows that are numbered from 1
        ("from,to\n10,5\n20,5\n30,5\n40,5\n", "no edge links"),
        (
            LABELLED.rename(index={"40": "99"}, columns={"40": "99"}).to_csv(),
            "no sensor 40, and the data has no 99",
        ),
        (pd.DataFrame(np.eye(7)).to_csv(index=False, header=False), "4 sensors"),
        (pd.DataFrame(-WEIGHTS).to_csv(index=False, header=False), "negative"),
        ("from,to,cost\n", "no edges"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(data.UserError, match=cause):
        read(content)


@needs_real_data
@pytest.mark.parametrize(
    "name, sensors, edges", [("PEMS03", 358, 546), ("PEMS04", 307, 340), ("PEMS07", 883, 866)]
)
def test_published_edge_lists(name, sensors, edges):
    path, cfg, ids = REAL / "graphs" / f"{name}.csv", data.DataArgs(), [*map(str, range(sensors))]
    graph = read_graph(path, ids, cfg)
    assert graph.sum() == 2 * edges and np.array_equal(graph, graphs.read_graph(path, ids, cfg))
    if name == "PEMS03":
        stations = path.with_suffix(".txt").read_text().split()
        assert np.array_equal(graph, read_graph(path, stations, cfg))
        assert graph[stations.index("317842"), stations.index("318711")] == 1


@needs_real_data
def test_published_pickle():
    path = REAL / "graphs/adj_mx_METR-LA.pkl"
    ids = (REAL / "los-loop/los_speed.csv").read_text().split("\n", 1)[0].strip().split(",")
    graph = read_graph(path, ids, data.DataArgs())
    assert np.count_nonzero(graph) == 1722
    assert np.array_equal(read_graph(path, ids[::-1], data.DataArgs()), graph[::-1, ::-1])
