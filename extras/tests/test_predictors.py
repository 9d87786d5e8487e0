import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import forecast
from data import DataArgs, load
from extras.encoders.variants import TSFormer
from extras.predictors import CLASSES, dcrnn, find, mtgnn, step
from extras.predictors.dcrnn import DCRNN
from extras.predictors.lags import Lags
from extras.predictors.layer import SelfAttentionLayer
from extras.predictors.staeformer import STAEformer
from extras.predictors.stid import STID
from extras.tests.support import (
    REAL,
    ROOT,
    array_flags,
    metrics,
    needs_real_data,
    refusal,
    stage1,
    stage2,
)
from harness.arguments import build, layered, names
from model import AutoencoderConfig, Batch, GWNet, Task, TransformerLayer, diffuse, transitions

BRIEF = ["--preset", "small", "--epochs", 1, "--steps", 3]
SMALL = [*BRIEF, "--history", 48, "--tokens", 256]
CHAIN = torch.diag(torch.ones(5), 1)
TASK = Task(6, 12, 12, 300, 288, 7, 0.0, 1.0, 1000, CHAIN, {"tsformer": (4, 8)})
close = torch.testing.assert_close


@pytest.fixture
def batch():
    torch.manual_seed(0)
    patches = torch.randn(2, 6, 4, 8)
    return Batch(
        torch.randn(2, 12, 6), torch.randint(7, (2, 12, 2)), {}, None, lambda name: patches, epoch=1
    )


def run(net, batch):
    return net.head(net.hidden(batch), batch)


def moved(net, batch, **changes):
    """Which sensors' forecasts a change to the batch moves."""
    return (run(net.eval(), batch) - run(net, batch._replace(**changes))).abs().amax((0, 1)) > 1e-6


def test_stid_knows_who_and_when_but_no_neighbour(batch):
    net = STID(TASK, STID.Config())
    assert moved(net, batch, inputs=batch.inputs + torch.eye(6)[2]).tolist() == [0, 0, 1, 0, 0, 0]
    last = torch.eye(12, dtype=torch.long)[-1, :, None]
    assert (
        moved(net, batch, clock=batch.clock * (1 - last)).all()
        and not moved(net, batch, clock=batch.clock * last).any()
    )
    assert (
        run(net, batch._replace(inputs=torch.zeros(2, 12, 6))).std(-1).min() > 0
        and net.width == 128
    )


def test_lags_reads_earlier_days_and_drops_what_training_never_reaches(batch, capsys):
    net = Lags(TASK, Lags.Config())
    assert "7 days is dropped" in capsys.readouterr().out
    features = net.features(
        batch._replace(inputs=torch.zeros(2, 12, 6), history=lambda at: at.expand(2, 6, -1, -1))
    )
    assert features[0, 0, 12:60].tolist() == [*range(-300, -276), *range(-588, -564)]


def test_diffusion_by_hand():
    graph = torch.tensor([[0.0, 1, 3], [0, 0, 2], [0, 0, 0]])
    hops = diffuse(torch.tensor([4.0, 8, 12]).view(3, 1, 1), list(transitions(graph)))[:, 0]
    #                                    x  A·x A²·x  Aᵀ·x  Aᵀ²·x
    close(hops, torch.tensor([[4, 11, 3, 0, 0], [8, 12, 0, 4, 0], [12, 0, 0, 5.6, 1.6]]))
    x, graphs = torch.randn(3, 2, 5), torch.rand(2, 3, 3)
    close(diffuse(x, [graphs])[:, 1], diffuse(x, [graphs[1]])[:, 1])


def test_dcrnn_is_fed_the_truth_at_first_and_later_itself(batch):
    net, truth = DCRNN(TASK, DCRNN.Config(units=8)), torch.randn(2, 12, 6)
    assert net.truth_probability(2000) == pytest.approx(2000 / (2000 + math.e))
    free, early = run(net, batch), run(net, batch._replace(target=truth))
    assert torch.equal(free[:, 0], early[:, 0]) and (free[:, 1:] != early[:, 1:]).all()
    close(run(net, batch._replace(target=truth, step=10**7)), free)
    close(run(net, batch._replace(target=truth * math.nan)), free)


def test_mtgnn_learns_a_sparse_one_way_graph(batch):
    graph = mtgnn.GraphLearner(60, 40, 20)()
    assert (graph > 0).sum(1).max() == 20 and (graph * graph.T == 0).all()
    hops = mtgnn.mix_hop(torch.tensor([0.0, 2]).view(2, 1, 1, 1), torch.tensor([[0.0, 1], [0, 0]]))
    close(hops[0].flatten(), torch.tensor([0, 0.95, 0.95 * (0.95 + 2) / 2]))
    net = mtgnn.MTGNN(TASK, mtgnn.MTGNN.Config())
    run(net, batch).square().sum().backward()
    assert net.learner.embeddings.grad.abs().sum() > 0 and net.padding == 19 - 12


def test_staeformer_and_its_ablations(batch):
    def made(**flags):
        return STAEformer(TASK, STAEformer.Config(**flags)).eval()

    def ignores_order(net):
        flipped = batch._replace(inputs=batch.inputs.flip(1), clock=batch.clock.flip(1))
        states = [net.hidden(b).unflatten(-1, (12, -1)) for b in (batch, flipped)]
        return torch.allclose(states[0], states[1].flip(2), atol=1e-4)

    assert [made(**f).width // 12 for f in ({}, {"adaptive": "none"}, {"calendar": False})] == [
        152,
        72,
        104,
    ]
    assert not ignores_order(made()) and ignores_order(made(adaptive="sensor"))
    nudged = batch.inputs + torch.eye(6)[2]
    assert (
        moved(made(), batch, inputs=nudged).all()
        and moved(made(spatial_layers=False), batch, inputs=nudged).sum() == 1
    )
    net, first = (
        made(temporal_layers=False),
        batch._replace(inputs=batch.inputs + torch.eye(12)[0, :, None]),
    )
    close(net.hidden(batch)[..., 152:], net.hidden(first)[..., 152:])
    assert (
        net.loss(torch.tensor([0.5, 3, 1]), torch.tensor([0, 0, math.nan]), batch)
        == (0.125 + 2.5) / 2
    )


@pytest.mark.parametrize(
    "flags",
    [
        {"graph_limit": 2},
        {"backend": "dcrnn"},
        {"neighbours_from": "series", "window_features": False},
    ],
)
def test_step_draws_a_discrete_graph_that_gradients_reach(batch, flags):
    net = step.STEP(TASK, step.STEP.Config(neighbours=2, **flags))
    net.prepare(torch.randn(1000, 6))
    graph = net.sample_graph(batch)
    assert (
        set(graph.detach().round(decimals=5).unique().tolist()) == {0, 1}
        and not graph.diagonal(0, 1, 2).any()
    )
    prediction = run(net, batch)
    prediction.square().sum().backward()  # the forecast alone, without the regulariser
    assert all(p.grad.abs().sum() > 0 for p in net.learner.parameters())
    losses = [
        net.loss(prediction, prediction, batch._replace(epoch=epoch)).item()
        for epoch in (1, 6, 7, 13)
    ]
    assert losses == pytest.approx([net.penalty.item() / n for n in (1, 1, 2, 3)]) and losses[0] > 0
    close(run(net.eval(), batch), run(net, batch))


def test_steps_expected_graph_is_the_mean_of_those_that_training_draws(batch):
    cfg = step.STEP.Config(window_features=False, neighbours_from="series", expected_graph=True)
    net = step.STEP(TASK, cfg)
    net.prepare(torch.randn(1000, 6))
    with torch.no_grad():
        net.learner.logits.bias[0] -= 1  # so that edges are unlikely
        many = batch._replace(inputs=batch.inputs[:1].expand(5000, -1, -1))
        drawn = net.sample_graph(many).mean(0)
        expected = net.eval().sample_graph(batch)[0]
    assert 0.1 < expected.max() < 0.5
    assert (drawn - expected).abs().max() < 0.04


def test_steps_nearest_neighbours():
    points = torch.tensor([[1.0, 0], [9, 1], [0, 1], [1, 5]])
    assert step.nearest(points, 1).argmax(1).tolist() == [1, 0, 3, 2]


@pytest.fixture(scope="module")
def slice_of_pems08(tmp_path_factory):
    folder, series = tmp_path_factory.mktemp("slice"), load(DataArgs("PEMS08", str(REAL)))
    flags = [*array_flags(folder, series.values[: 10 * 288, :12]), "--start-time", "2016-07-01"]
    np.save(folder / "road.npy", series.graph[:12, :12])
    stage1(*flags, *SMALL, "--steps", 10, "--masks", "temporal", "spatial", "tsformer")
    return folder


@needs_real_data
@pytest.mark.parametrize(
    "name, encoders",
    [
        *((name, e) for name in CLASSES if name != "step" for e in ("none", "temporal spatial")),
        ("step", "tsformer"),
    ],
)
def test_each_beats_historical_inertia_and_forecasts(slice_of_pems08, capsys, name, encoders):
    folder = slice_of_pems08 / "run" / f"{name}-{encoders.replace(' ', '-')}"
    stage2(
        "--out",
        folder.parent,
        *BRIEF,
        *("--steps", 100, "--batch", 8, "--optimizer", "adam", "--mlp-width", 128),
        *("--lr", 1e-2 if name == "dcrnn" else 5e-3),
        "--model",
        name,
        "--encoders",
        *encoders.split(),
    )
    assert metrics(folder)["test"]["mae"] < float(
        re.search(r"inertia +(\S+)", capsys.readouterr().out)[1]
    )
    np.save(folder / "recent.npy", np.load(slice_of_pems08 / "flow.npy")[:-12])
    result = forecast.predict(
        folder / "best.pt", data=folder / "recent.npy", start_time="2016-07-01"
    )
    np.testing.assert_allclose(
        result.values, np.load(folder / "test.npz")["prediction"][-1], rtol=0.03, atol=0.5
    )


@pytest.mark.parametrize(
    "name, cause",
    [
        ("dcrnn", "--graph"),
        ("stid", "--start-time"),
        ("staeformer", "--start-time"),
        ("lags", "--interval"),
        ("step", "tsformer"),
    ],
)
def test_what_a_predictor_lacks_is_said_before_training(tmp_path, capsys, name, cause):
    np.save(tmp_path / "bare.npy", np.ones((500, 3)))
    flags = ["--data", tmp_path / "bare.npy", "--out", tmp_path, "--encoders", "none"]
    assert cause in refusal(capsys, stage2, *flags, "--model", name)


def test_the_manuals_own_predictor(tmp_path, monkeypatch, capsys):
    (code,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/predictors.md").read_text(), re.DOTALL
    )
    (tmp_path / "my_file.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    flags = array_flags(tmp_path)
    stage1(*flags, *SMALL)
    stage2(*flags, *BRIEF, "--model", "my_file.py:MyNet", "--units", 24)
    folder = tmp_path / "run/MyNet-temporal-spatial"
    assert metrics(folder)["config"]["units"] == 24
    recent = ["--predict", folder / "best.pt", "--data", "flow.npy", "--start-time", "2024-01-01"]
    assert "--model my_file.py:MyNet" in refusal(
        capsys, stage2, *recent
    )  # a checkpoint alone runs no code
    stage2(*recent, "--model", "my_file.py:MyNet")
    assert len((tmp_path / "forecast.csv").read_text().splitlines()) == 13
    assert "Other" in refusal(capsys, stage2, *flags, "--model", "my_file.py:Other")


def published(name, data="PEMS08", preset="paper", **flags):
    """A predictor under a preset, and all that the preset sets."""
    kind = find(name)
    settings = layered(kind.presets, preset, name, data) | flags
    return kind(replace(TASK, train_steps=3000), build(kind.Config, settings)), settings


@pytest.mark.parametrize("preset", ["small", "paper", "cpu"])
@pytest.mark.parametrize("name", CLASSES)
def test_every_preset_builds_and_trains_every_weight(batch, name, preset):
    net, _ = published(name, preset=preset)
    prediction = run(net, batch._replace(history=lambda at: torch.zeros(2, 6, *at.shape)))
    prediction.sum().backward()
    assert prediction.shape == (2, 12, 6) and all(p.grad is not None for p in net.parameters())
    flags = names(net.Config, forecast.ForecastArgs)
    assert all(entry.keys() <= flags for entry in net.presets.values())


# ---- What the authors' releases add to their papers ----------------------------------------------


@pytest.mark.parametrize("name, inputs", [("stid", 36), ("staeformer", 3)])
def test_the_input_map_reads_the_calendar(batch, name, inputs):
    net, _ = published(name)
    first = net.series if name == "stid" else net.value
    assert first.in_features == inputs
    for embedding in net.calendar:
        torch.nn.init.zeros_(embedding.weight)
    for column in torch.eye(2, dtype=torch.long):
        assert moved(net, batch, clock=batch.clock * column).all()
    without, _ = published(name, calendar=False)
    assert not moved(without, batch, clock=0 * batch.clock).any()


def test_staeformer_drops_only_from_a_sublayers_output():
    layer = published("staeformer", dropout=0.5)[0].along_time[0]
    x = torch.randn(2, 12, 152)
    for sublayer in (layer.feed_forward, lambda x: layer.attention(x, 0)):
        layer.eval()
        whole = sublayer(x)
        layer.train()
        dropped = sublayer(x)
        assert 0.4 < (dropped == 0).float().mean() < 0.6
        close(dropped, 2 * whole * (dropped != 0))
    assert published("staeformer")[0].huber and not published("staeformer", "METR-LA")[0].huber


def test_staeformers_layer_is_model_pys_in_pieces_of_rows(monkeypatch):
    papers = TransformerLayer(AutoencoderConfig(dim=8, heads=2, expand=3)).eval()
    ours = SelfAttentionLayer(8, 2, 24, 0.1).eval()
    ours.load_state_dict(papers.state_dict())
    monkeypatch.setattr("extras.predictors.layer.MOST_ROWS", 2)
    x = torch.randn(5, 4, 8)
    close(ours(x), papers(x, x))


@pytest.mark.parametrize("chained", [False, True])
def test_dcrnn_hops_by_chebyshev_on_the_transposed_walks(batch, chained):
    graph = torch.rand(6, 6)
    net = DCRNN(replace(TASK, graph=graph), DCRNN.Config(**dcrnn.FORM | dict(chained=chained)))
    x = torch.randn(6, 1, 1)
    wanted = [x[:, 0]]
    for edges in (graph, graph.T):
        walk = (edges / edges.sum(1, keepdim=True)).T
        start = wanted[1] if chained and wanted[1:] else x[:, 0]
        wanted += [walk @ start, 2 * walk @ walk @ start - start]
    cell = net.encoder[1]
    close(cell.hops(x, net.supports(batch))[:, 0], torch.cat(wanted, 1))
    assert cell.gates.weight.std().item() == pytest.approx(math.sqrt(2 / (640 + 128)), rel=0.03)
    assert (cell.gates.bias == 1).all() and not cell.candidate.bias.any()


def test_mtgnn_can_apply_its_graph_transposed_and_its_curriculum_ends(batch):
    x = torch.tensor([2.0, 0]).view(2, 1, 1, 1)
    hops = mtgnn.mix_hop(x, torch.tensor([[0.0, 1], [0, 0]]), depth=1, transposed=True)
    close(hops[..., 1].flatten(), torch.tensor([0.1 + 0.95, 0.95]))
    net, _ = published("mtgnn", transposed=True)
    plain, settings = published("mtgnn")
    plain.load_state_dict(net.state_dict())
    assert not torch.allclose(run(net.eval(), batch), run(plain.eval(), batch), atol=1e-5)
    stage = build(forecast.ForecastArgs, settings)
    assert [forecast.covered_steps(epoch, 12, stage) for epoch in (1, 8, 100)] == [1, 2, 12]


def test_step_has_self_loops_and_takes_the_nearest_pairs_overall(batch):
    points = torch.tensor([[1.0, 0], [9, 1], [9, 2], [0, 1]])
    assert step.nearest(points, 1, overall=True).sum(1).tolist() == [1, 2, 1, 0]
    net, settings = published("step")
    net.hidden(batch)
    assert (net.backend.roads.diagonal(0, 2, 3) > 0).all() and type(net.backend) is GWNet
    close(net.backend.roads.sum(-2), torch.ones(2, 2, 6))  # what a sensor sends
    assert net.learner.recent is None and (settings["batch"], settings["curriculum"]) == (16, 0)
    backend = published("step", backend="dcrnn")[0].backend
    assert backend.cfg == DCRNN.Config(chebyshev=True, transposed=True, xavier=True)


def test_steps_series_features_are_remembered_only_while_they_hold():
    first, second = (published("step")[0].eval() for _ in range(2))
    with torch.no_grad():
        features = first.learner.series_features
        assert features() is features()
        first.load_state_dict(second.state_dict())
        close(features(), second.learner.series_features())
        before = features()
        first.prepare(torch.randn(3000, 6))
        assert not torch.allclose(before, features())
    assert features().requires_grad


def test_tsformer_drops_after_its_positions():
    settings = layered(TSFormer.presets, "paper", "tsformer", "PEMS08")
    assert (settings["history"], settings["mask_ratio"], settings["lr"]) == (4032, 0.75, 1e-3)
    assert layered(TSFormer.presets, "paper", "tsformer", "METR-LA")["history"] == 168 * 12
    net = TSFormer("tsformer", TSFormer.Config(history=48, patch_len=12, dropout=0.5), TASK)
    patches = torch.randn(2, 6, 4, 12)
    whole = (net.patch_embedding(patches) + net.positions).flatten(0, 1)
    dropped = sum(net.embed(patches))
    assert 0.4 < (dropped == 0).float().mean() < 0.6
    close(dropped, 2 * whole * (dropped != 0))
    close(sum(net.eval().embed(patches)), whole)


@pytest.mark.parametrize("name, flags", [("dcrnn", {}), ("step", {"backend": "dcrnn"})])
def test_the_steps_number_is_not_compiled_in(batch, name, flags):
    graphs = []
    kind = find(name)
    cfg = build(kind.Config, kind.presets["small"] | flags | {"units": 4})
    net = kind(replace(TASK, horizon=1), cfg)
    torch._dynamo.reset()
    compiled = torch.compile(run, backend=lambda graph, _: graphs.append(graph) or graph)
    brief = batch._replace(inputs=batch.inputs[:, :1], clock=batch.clock[:, :1])
    counts = []
    for number in range(5):
        compiled(net, brief._replace(target=torch.randn(2, 1, 6), step=torch.tensor(number)))
        counts.append(len(graphs))
    assert 0 < counts[1] == counts[-1]


@pytest.mark.parametrize(
    "name, flags, idle, acting",
    [
        ("stid", {"calendar": False}, {"graph", "graph_kind", "calendar_inputs"}, {"dim"}),
        ("lags", {}, {"graph"}, {"calendar_inputs"}),
        ("mtgnn", {}, {"graph"}, {"neighbours"}),
        ("staeformer", {"adaptive": "none"}, {"graph", "adaptive_dim"}, {"heads"}),
        ("staeformer", {"temporal_layers": False, "spatial_layers": False}, {"heads"}, {"dim"}),
        ("step", {}, {"graph", "units"}, {"channels", "neighbours"}),
        (
            "step",
            {"graph_learner": False, "backend": "dcrnn"},
            {"channels", "neighbours"},
            {"graph"},
        ),
    ],
)
def test_flags_without_effect_are_named(name, flags, idle, acting):
    reasons = find(name).Config(**flags).idle()
    assert idle <= reasons.keys() and not acting & reasons.keys()
