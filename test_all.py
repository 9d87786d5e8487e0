"""The tests of the core: first an equation a test, then the two stages.

`python test_all.py` needs pytest. Where extras/ is present, it runs the tests there too.
"""

import csv
import json
import math
import os
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

if __name__ == "__main__":  # before the imports below, so that nothing is written into the checkout
    sys.dont_write_bytecode = True
    from importlib.util import find_spec

    import pytest

    os.chdir(Path(__file__).parent)
    options = []
    if Path("extras").is_dir() and find_spec("xdist"):  # many tests: one process for each core
        options = ["--numprocesses=logical", "--maxprocesses=4", "--dist=worksteal"]
        os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HYPOTHESIS_STORAGE_DIRECTORY"] = scratch
        sys.exit(pytest.main(options + sys.argv[1:]))

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import data
import forecast
import harness.arguments
import harness.devices
import harness.fingerprints
import harness.optimizers
import harness.record
import model
import pretrain
from model import AutoencoderConfig, MaskedAutoencoder

CPU = torch.device("cpu")
CONFIG = AutoencoderConfig(dim=16, layers=2, dropout=0.0)
TASK = model.Task(6, 12, 12, 300, 288, 7, mean=200.0, std=100.0, train_steps=1000)
NAME = "gwnet-temporal-spatial"
both_axes = pytest.mark.parametrize("axis", ["temporal", "spatial"])
close = torch.testing.assert_close

ROOT = Path(__file__).resolve().parent
REAL = Path(os.environ.get("STDMAE_TEST_DATA", ROOT.parent / "shared" / "data"))
needs_real_data = pytest.mark.skipif(
    not REAL.is_dir(), reason="the real data is absent: set STDMAE_TEST_DATA"
)


@pytest.fixture(autouse=True)
def history():
    """B = 2 windows of P = 8 patches of L = 12 steps, for N = 6 sensors."""
    torch.manual_seed(0)
    return torch.randn(2, 96, 6)


def random_batch(steps=12, **representations):
    clock = torch.randint(7, (3, steps, 2))
    return model.Batch(torch.randn(3, steps, 6), clock, representations, None, None)


# ---- The paper, an equation a test ---------------------------------------------------------------


def test_eq_1_half_of_the_position_is_time_and_half_is_the_sensor():
    patches = torch.tensor([[0, 1]])
    sensors = torch.tensor([[0, 2]])
    position = model.position_encoding(patches, sensors, dim=8)[0]  # wavelengths 1 and 100
    close(position[0, 0], torch.tensor([0.0, 1] * 4))
    by_hand = [wave(angle) for angle in (1, 0.01, 2, 0.02) for wave in (math.sin, math.cos)]
    close(position[1, 1], torch.tensor(by_hand))


def test_eq_2_a_quarter_of_the_patches_or_of_the_sensors_is_hidden(history):
    for axis, length in (("temporal", 8), ("spatial", 6)):
        mae = MaskedAutoencoder(axis, CONFIG)
        assert mae.to_sequences(mae.patchify(history)).shape[1] == length
        visible, hidden = mae.random_mask(length)
        assert len(hidden) == length // 4 and sorted([*visible, *hidden]) == [*range(length)]
        assert visible.tolist() == sorted(visible.tolist())


@both_axes
def test_eq_3_hidden_tokens_never_enter_the_encoder(axis, history):
    mae = MaskedAutoencoder(axis, CONFIG)
    encoded = []
    mae.encoder.register_forward_hook(lambda module, inputs, output: encoded.append(output))
    changed = history.clone()
    changed[:, :12, 0] = 9  # the first patch of the first sensor
    for hidden in (0, 1):
        mask = torch.tensor([1 - hidden, 2, 3]), torch.tensor([hidden])
        mae(history, mask=mask)
        mae(changed, mask=mask)
        assert torch.equal(*encoded[-2:]) == (hidden == 0)


def test_eq_4_the_decoder_reads_a_mask_token_in_each_hidden_place(history):
    mae = MaskedAutoencoder("temporal", CONFIG)
    _, position = mae.embed(mae.patchify(history))
    visible, hidden = mae.random_mask(8)
    encoded = torch.randn(12, 6, 16)
    padded = mae.mask_token.expand_as(position).clone()  # in the patches' own order
    padded[:, visible] = mae.bridge(encoded)
    restored = mae.output(mae.decoder(padded + position))
    close(mae.decode(encoded, position, visible, hidden), restored[:, hidden])


def test_eq_5_the_loss_is_the_error_on_the_known_hidden_readings(history):
    mae = MaskedAutoencoder("temporal", CONFIG)
    mae.decode = lambda *_: torch.zeros(())
    history[0, 3] = math.nan
    first_patch = torch.arange(1, 8), torch.tensor([0])
    close(mae(history, mask=first_patch), history[:, :12].abs().nanmean())


def test_eq_6_the_predictor_gives_a_hidden_state_for_each_sensor():
    predictor = model.GWNet(TASK, model.GWNet.Config())
    batch = random_batch()
    state = predictor.hidden(batch)
    assert state.shape == (3, 6, 256) and predictor.head(state, batch).shape == (3, 12, 6)


def test_eq_7_the_representations_are_added_to_that_state():
    task = replace(TASK, encoders={"temporal": (8, 4), "spatial": (8, 4)})
    predictor = model.GWNet(task, model.GWNet.Config())
    net = model.Forecaster(predictor, task, keep=2, inner=16).eval()
    temporal, spatial = torch.randn(2, 3, 6, 8)
    batch = random_batch(temporal=temporal, spatial=spatial)
    state = predictor.hidden(batch) + net.mlps["temporal"](temporal) + net.mlps["spatial"](spatial)
    close(net(batch), predictor.head(state, batch) * task.std + task.mean)


# ---- model.py: the rest, and that each saving is exact -------------------------------------------


@both_axes
def test_the_default_is_the_published_size_and_needs_only_a_tensor(axis, history):
    mae = MaskedAutoencoder(axis)
    assert sum(weight.numel() for weight in mae.parameters()) == 571_404
    mae(history).backward()
    assert all(weight.grad.abs().sum() > 0 for weight in mae.parameters())
    assert mae.represent(history[:, :24]).shape == (2, 6, 96)
    with pytest.raises(ValueError, match="whole patches"):
        mae(history[:, :30])


@both_axes
def test_each_encoder_mixes_only_its_own_axis(axis, history):
    mae = MaskedAutoencoder(axis, CONFIG)
    changed = history.clone()
    changed[:, 36:48, 2] = 9  # patch 3 of sensor 2
    before, after = (mae.represent(x, keep=8)[0].view(6, 8, 16) for x in (history, changed))
    expected = torch.zeros(6, 8, dtype=torch.bool)
    expected[(slice(None), 3) if axis == "spatial" else (2, slice(None))] = True
    assert torch.equal((before != after).any(-1), expected)


@both_axes
def test_restore_puts_the_guesses_that_the_loss_scores_in_their_places(axis, history):
    mae = MaskedAutoencoder(axis, CONFIG)
    mask = torch.tensor([0, 2, 3, 5]), torch.tensor([4, 1])
    restored, hidden = mae.restore(history, mask=mask)
    expected = torch.zeros(2, 8, 12, 6, dtype=torch.bool)  # (B, P, L, N)
    expected.index_fill_(3 if axis == "spatial" else 1, mask[1], True)
    assert torch.equal(hidden, expected.flatten(1, 2))
    assert torch.equal(restored[~hidden], history[~hidden])
    close((restored - history)[hidden].abs().mean(), mae(history, mask=mask))


def test_no_attention_call_gets_more_sequences_than_cuda_takes(monkeypatch):
    sizes, fused = [], F.scaled_dot_product_attention
    spy = lambda q, *others, **options: sizes.append(len(q)) or fused(q, *others, **options)  # noqa: E731
    monkeypatch.setattr(F, "scaled_dot_product_attention", spy)
    layer = model.TransformerLayer(replace(CONFIG, dim=4, heads=1))
    x = torch.randn(70_000, 2, 4)
    close(layer.attention(x, x)[:9], layer.attention(x[:9], x[:9]))
    assert sizes == [9]


def plain_transformer(ours, x):
    """The same weights in torch's own layers, with every token through every layer."""
    x = x * 16**0.5
    for layer in ours.layers:
        plain = nn.TransformerEncoderLayer(16, 4, 64, 0.0, batch_first=True)
        plain.self_attn.in_proj_weight.data = torch.cat(
            [layer.query.weight, layer.key_value.weight]
        )
        plain.self_attn.in_proj_bias.data = torch.cat([layer.query.bias, layer.key_value.bias])
        plain.self_attn.out_proj = layer.project
        plain.linear1, plain.linear2 = layer.up, layer.down
        plain.norm1, plain.norm2 = layer.norm1, layer.norm2
        x = plain(x)
    return ours.norm(x)


@both_axes
def test_encoding_only_the_kept_patches_is_exact(axis, history):
    mae = MaskedAutoencoder(axis, CONFIG)
    tokens, position = mae.embed(mae.patchify(history))
    plain = plain_transformer(mae.encoder, tokens + position).unflatten(0, (2, -1))
    plain = plain.transpose(1, 2) if axis == "spatial" else plain  # (B, N, P, D)
    close(mae.represent(history, keep=2), plain[:, :, -2:].flatten(2), rtol=1e-4, atol=1e-4)


@both_axes
def test_without_the_authors_gain_the_same_functions_can_be_learned(axis, history):
    theirs = MaskedAutoencoder(axis, CONFIG)
    ours = MaskedAutoencoder(axis, replace(CONFIG, amplify=False))
    for weight in theirs.parameters():
        weight.data += 0.05 * torch.randn_like(weight)  # so that no bias is 0
    ours.load_state_dict(theirs.state_dict())
    mask = theirs.random_mask(6)
    assert not torch.allclose(ours.represent(history), theirs.represent(history), atol=0.1)
    for first in (ours.encoder.layers[0], ours.decoder.layers[0]):
        for linear in (first.query, first.key_value):
            linear.weight.data *= 16**0.5
        for weight in first.project.parameters():  # the norm that follows undoes this scale
            weight.data /= 16**0.5
    close(ours.represent(history), theirs.represent(history), rtol=1e-3, atol=1e-3)
    close(ours(history, mask=mask), theirs(history, mask=mask), rtol=1e-3, atol=1e-3)


def test_attention_by_plain_products_equals_the_fused_kernel(monkeypatch):
    layer = model.TransformerLayer(CONFIG)
    x = torch.randn(5, 7, 16)
    fused = layer.attention(x[:, -2:], x)
    monkeypatch.setattr(model, "suits_fused_attention", lambda *_: False)
    close(layer.attention(x[:, -2:], x), fused)


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_drops_its_share_independently_and_keeps_the_mean(rate):
    x = torch.ones(200_001, 4, requires_grad=True)  # a column for each quarter of a draw
    dropped = harness.devices.QuickDropout(rate)(x)
    assert dropped.unique().tolist() == pytest.approx([0, 1 / (1 - rate)])
    close((dropped == 0).float().mean(0), torch.full((4,), rate), rtol=0, atol=0.005)
    close(dropped.T.corrcoef(), torch.eye(4), rtol=0, atol=0.01)
    close(torch.autograd.grad(dropped.sum(), x)[0], dropped)


def plain_wavenet(net, batch, graph):
    """Graph WaveNet as its paper has it: convolutions on (B, C, N, T), both road supports, all skip steps."""

    def conv(x, weight, bias=None, **options):
        return F.conv2d(x, weight if weight.ndim == 4 else weight[..., None, None], bias, **options)

    supports = (
        []
        if graph is None
        else [graph / graph.sum(1, keepdim=True), graph.T / graph.T.sum(1, keepdim=True)]
    )
    supports.append(F.softmax(F.relu(net.target @ net.source.T), dim=1).T)
    x = torch.stack(
        [batch.inputs, (batch.clock[..., :1] / 288).expand_as(batch.inputs)], 1
    ).transpose(2, 3)
    x, skip = conv(F.pad(x, (1, 0)), net.start.weight, net.start.bias), net.skip.bias[:, None, None]
    for layer, dilation, to_skip in zip(
        net.layers, [1, 2] * 4, net.skip.weight.chunk(8, 1), strict=True
    ):
        kernel = torch.stack(layer.gated.weight.chunk(2, 1), -1)[:, :, None]
        signal, gate = conv(x, kernel, layer.gated.bias, dilation=(1, dilation)).chunk(2, 1)
        gated = signal.tanh() * gate.sigmoid()
        skip = conv(gated, to_skip) + skip[..., -gated.shape[-1] :]
        if not layer.last:
            hops = [gated, *(a.matrix_power(k) @ gated for a in supports for k in (1, 2))]
            mix = layer.mix.weight
            if graph is not None and torch.equal(
                graph, graph.T
            ):  # any two blocks that add up to ours
                part = torch.randn(32, 64) / 10
                mix = torch.cat([mix[:, :32], mix[:, 32:96] - part, part, mix[:, 96:]], 1)
            x = conv(torch.cat(hops, 1), mix, layer.mix.bias) + x[..., -gated.shape[-1] :]
            x = F.batch_norm(x, None, None, layer.norm.weight, layer.norm.bias, training=True)
    return conv(
        conv(skip.relu(), net.end.weight, net.end.bias).relu(), net.output.weight, net.output.bias
    )[..., 0]


@pytest.mark.parametrize("kind", ["none", "directed", "symmetric"])
def test_graph_wavenet_equals_the_convolutional_one(kind):
    graph = torch.rand(6, 6)
    graph = {"none": None, "directed": graph, "symmetric": graph + graph.T}[kind]
    net, batch = (
        model.GWNet(replace(TASK, graph=graph), model.GWNet.Config(dropout=0.0)),
        random_batch(),
    )
    assert len(net.roads) == {"none": 0, "directed": 2, "symmetric": 1}[kind]
    close(
        net.head(net.hidden(batch), batch), plain_wavenet(net, batch, graph), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("steps", [1, 12, 14, 50])
@pytest.mark.parametrize("dilations", [(1, 2) * 4, (6, 3, 1, 1)])
def test_graph_wavenet_reads_every_input_step(steps, dilations):
    net = model.GWNet(
        replace(TASK, input_len=steps), model.GWNet.Config(dilations=dilations)
    ).eval()
    batch = random_batch(steps)
    (gradient,) = torch.autograd.grad(
        net.hidden(batch._replace(inputs=batch.inputs.requires_grad_())).sum(), batch.inputs
    )
    assert (gradient.abs().sum((0, 2)) > 0).all()


def test_missing_readings_are_filled_from_the_past_and_count_in_no_loss():
    close(
        data.fill(torch.tensor([math.nan, 2, math.nan, math.nan, 5])),
        torch.tensor([0.0, 2, 2, 2, 5]),
    )
    prediction = torch.tensor([1.0, 2, 3], requires_grad=True)
    loss = model.masked_mae(prediction, torch.tensor([2, math.nan, 0]))
    assert loss == 2 and torch.autograd.grad(loss, prediction)[0].tolist() == [-0.5, 0, 0.5]
    assert model.masked_mae(prediction, torch.full((3,), math.nan)) == 0


# ---- data.py -------------------------------------------------------------------------------------


@needs_real_data
def test_pems08_is_scored_as_the_field_does():
    cfg = data.DataArgs("PEMS08", str(REAL))
    series = data.load(cfg)
    train, val, test = data.split_windows(series, cfg)
    assert (len(train), len(val), len(test), int(train[-1])) == (10_700, 3_567, 3_566, 10_711)
    assert np.array_equal(series.graph, series.graph.T) and series.graph.sum() == 548
    line = data.Timeline(series, CPU)
    assert line.clock[289].tolist() == [1, 5]  # 2 July 2016 was a Saturday
    scores = data.score(
        (line.future(now - 12, 12).nan_to_num().mT, line.future(now, 12).mT)
        for now in test.split(999)
    )
    assert [scores[name] for name in ("mae", "rmse", "mape")] == pytest.approx(
        [34.6608, 50.4515, 21.6314], abs=1e-4
    )


@pytest.mark.parametrize(
    "name, counts",
    [("PEMS03", (15711, 5237, 5237)), ("PEMS04", (10181, 3394, 3394)), ("PEMS07", (16921, 5640, 5640)),
     ("METR-LA", (23974, 3425, 6850)), ("PEMS-BAY", (36465, 5209, 10419))],
)  # fmt: skip
def test_the_benchmarks_splits(name, counts):
    series = data.Series(np.ones((data.BENCHMARKS[name].shape[0], 1), np.float32), ["0"])
    assert tuple(map(len, data.split_windows(series, data.DataArgs(name)))) == counts


@pytest.mark.parametrize("steps, history", [(150, 1), (151, 500), (399, 77)])
@pytest.mark.parametrize("input_len, horizon", [(1, 1), (1, 14), (14, 1), (12, 12), (5, 9)])
def test_windows_tile_the_series_and_never_see_ahead(steps, input_len, horizon, history):
    series = data.Series(
        np.arange(steps, dtype=np.float32)[:, None], ["0"]
    )  # each reading is its own step's number
    now = torch.cat(data.split_windows(series, data.DataArgs(input_len=input_len, horizon=horizon)))
    line, offsets = data.Timeline(series, CPU), torch.arange(-history, 3)
    assert now.tolist() == list(range(input_len, steps - horizon + 1))
    close(line.future(now, horizon)[:, 0], (now[:, None] + torch.arange(horizon)).float())
    wanted = (now[:, None] + offsets).float()
    close(
        line.past(now, offsets[None])[:, 0],
        wanted.masked_fill((wanted < 0) | (offsets >= 0), math.nan),
        equal_nan=True,
    )


@pytest.mark.parametrize("seed, size", [(0, 1), (1, 2), (2, 7), (3, 19), (4, 20)])
def test_scores_are_those_of_the_whole_split(seed, size):
    rng = np.random.default_rng(seed)
    prediction, target = (
        rng.normal(5, 3, (20, 3, 4)),
        rng.choice([math.nan, 0, -2, 1, 8], (20, 3, 4)),
    )
    scores = data.score(
        zip(torch.tensor(prediction).split(size), torch.tensor(target).split(size), strict=True)
    )
    error = np.abs(prediction - target)
    assert scores["mae"] == pytest.approx(np.nanmean(error))
    assert scores["rmse"] == pytest.approx(np.sqrt(np.nanmean(error**2)))
    assert scores["mape"] == pytest.approx(
        100 * np.nanmean(error / np.abs(np.where(target == 0, np.nan, target)))
    )
    assert scores["by_horizon"][1]["mae"] == pytest.approx(np.nanmean(error[:, 1]))


def test_scaler_and_calendar():
    timeline = data.Timeline(data.simulate(6, days=4), CPU)
    known = timeline.series.values[:1100]
    assert timeline.scaler(1100) == pytest.approx((np.nanmean(known), np.nanstd(known)))
    undated, bare = (
        data.Timeline(replace(timeline.series, times=None, interval=i), CPU) for i in (3600, 0)
    )
    assert (undated.slots, undated.weekdays, undated.clock[49].tolist()) == (24, 0, [1, 0])
    assert (bare.slots, bare.weekdays, bare.clock.max()) == (0, 0, 0)


def test_the_demo_repeats_and_its_jams_travel_upstream():
    series = data.simulate()
    assert (
        np.array_equal(series.values, data.simulate().values, equal_nan=True)
        and np.isnan(series.values).any()
    )
    weeks = series.values.reshape(4, 7, 288, 20)
    assert np.nanmean(weeks[:, :5, 96]) > 1.5 * np.nanmean(
        weeks[:, 5:, 96]
    )  # no rush hour at weekends
    change = np.nan_to_num(np.diff(series.values, axis=0))
    upstream, downstream = (
        np.mean(change[:-1] * np.roll(change[1:], shift, 1)) for shift in (1, -1)
    )
    assert upstream > 3 * abs(downstream)


# ---- The two stages ------------------------------------------------------------------------------

PAPERS = ["--preset", "small", "--epochs", "2", "--steps", "3"]  # the paper's method, briefly
TINY = [*PAPERS, "--dim", "8", "--layers", "1", "--tokens", "256", "--history", "96"]  # its stage 1
TINY += ["--heads", "4", "--expand", "2"]
SLIM = ["--channels", "4", "--dilations", "6", "5", "--skip-width", "20", "--end-width", "20"]
SLIM += ["--mlp-width", "20", "--batch", "8"]  # a tiny stage 2


@pytest.fixture(scope="session", autouse=True)
def brief_validation():
    """Hundreds of tiny runs follow, whose validation would take most of their time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pretrain, "VALIDATION_BATCHES", 2)
        yield


def words(*arguments):
    return [str(argument) for argument in arguments]


def stage1(*arguments):
    pretrain.pretrain(words(*arguments))


def stage2(*arguments):
    forecast.forecast(words(*arguments))


simulated = cache(data.simulate)  # the same few networks, for hundreds of runs


def array_flags(folder, values=None, sensors=5, days=4):
    """Save simulated readings and their road graph, and return the flags of a run on them."""
    series = simulated(sensors, days)
    np.save(folder / "flow.npy", series.values if values is None else values)
    np.save(folder / "road.npy", series.graph)
    calendar = ["--interval", "5min", "--start-time", "2024-01-01"]
    return words(
        "--data",
        folder / "flow.npy",
        "--graph",
        folder / "road.npy",
        "--out",
        folder / "run",
        *calendar,
    )


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def weights(path):
    return torch.load(path, weights_only=True)["weights"]


def same_weights(first, second):
    first, second = weights(first), weights(second)
    return first.keys() == second.keys() and all(
        torch.equal(first[name], second[name]) for name in first
    )


@contextmanager
def stopped_in_epoch(stop):
    """Ctrl-C, as the first model to get so far begins this epoch."""
    progress = harness.record.progress

    def interrupt(items, label, repeats):
        if label.startswith(f"epoch {stop}/"):
            raise KeyboardInterrupt
        return progress(items, label, repeats)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(harness.record, "progress", interrupt)
        yield


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of a brief run of both stages."""
    folder = tmp_path_factory.mktemp("trained")
    stage1(*array_flags(folder), *TINY)
    stage2("--out", folder / "run", *PAPERS)  # the data flags come from the run
    return folder / "run"


def autoencoder_on_a_timeline(axis):
    mae = pretrain.Encoder(axis, pretrain.ModelArgs(**vars(CONFIG), history=96), TASK)
    timeline = data.Timeline(data.simulate(6, days=4), CPU)
    timeline.values[850:870, 1] = math.nan
    return mae, timeline


@both_axes
def test_all_sequences_of_a_window_have_the_whole_windows_loss(axis):
    mae, timeline = autoencoder_on_a_timeline(axis)
    now = torch.tensor([900, 1000])
    mask = mae.random_mask(mae.length)
    sequences = mae.cut_out(timeline, *torch.cartesian_prod(now, torch.arange(mae.sequences)).T)
    close(mae(*sequences, mask), mae(mae.scaled(timeline.history(now, 96)), mask=mask))


@both_axes
@pytest.mark.parametrize("keep", [0, 2])
def test_encoding_in_pieces_gives_the_whole_windows_representation(axis, keep):
    cfg = pretrain.ModelArgs(**vars(CONFIG), history=1200)
    mae = pretrain.Encoder(axis, cfg, replace(TASK, sensors=23))
    timeline = data.Timeline(data.simulate(23, days=5), CPU)
    now = torch.tensor([900, 1400])  # 100 patches of 23 sensors are more than one piece
    whole = mae.represent(mae.scaled(timeline.history(now, 1200)), keep)
    close(mae.encode(timeline, now, keep).flatten(2), whole, rtol=1e-4, atol=1e-4)


def test_full_is_the_papers_model_at_the_papers_sizes():
    def sizes(recipes, preset, cls, *words):
        settings = harness.arguments.layered(recipes, preset, "PEMS08", *words)
        return vars(harness.arguments.build(cls, settings | {"dropout": 0.0, "amplify": True}))

    for axis in ("temporal", "spatial"):
        full, paper = (
            sizes(pretrain.RECIPES, p, pretrain.ModelArgs, axis) for p in ("full", "paper")
        )
        assert full == paper and full["dim"] == 96
    assert sizes(forecast.RECIPES, "full", model.GWNet.Config) == vars(
        model.GWNet.Config(dropout=0)
    )
    full = sizes(forecast.RECIPES, "full", forecast.ForecastArgs)
    assert (full["keep"], full["mlp_width"]) == (1, 512)


@both_axes
def test_validation_scores_the_restored_readings_whatever_the_loss_and_the_masks(axis, monkeypatch):
    monkeypatch.setattr(pretrain, "VALIDATION_BATCHES", 32)
    mae, timeline = autoencoder_on_a_timeline(axis)
    arguments = timeline, torch.arange(900, 1000)
    usual = mae.validate(*arguments)
    mae.forward = mae.random_mask = None
    assert mae.validate(*arguments) == usual
    mae.decode = lambda encoded, _, __, hidden: torch.zeros(len(encoded), len(hidden), 12)
    size = (timeline.history(arguments[1], 96) - TASK.mean).abs().nanmean().item()
    assert mae.validate(*arguments)["val_mae"] == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize(
    "interval, days, patch, steps",
    [("5min", 0, 12, 2016), ("30s", 0, 120, 20160), ("1h", 0, 4, 168), ("1d", 0, 4, 112),
     ("5min", 1, 288, 2016), ("1h", 1, 24, 168), ("1d", 1, 4, 112), ("5min", 7, 2016, 4032)],
)  # fmt: skip
def test_patches_and_history_follow_the_interval(interval, days, patch, steps):
    source = data.DataArgs("my.npy", interval=interval)
    run = SimpleNamespace(source=source, flags={}, first_step=0)
    task = replace(TASK, interval=source.seconds, train_steps=30_000)
    cfg = pretrain.Encoder.settle(pretrain.ModelArgs(patch_days=days), task, run)
    assert (cfg.patch_len, cfg.history) == (patch, steps)


def test_muon_takes_near_orthogonal_steps_and_leaves_the_rest_to_adamw():
    layer = nn.Linear(24, 48)
    before = [weight.detach().clone() for weight in layer.parameters()]
    layer.weight.grad = gradient = torch.randn(48, 24) * torch.logspace(-1, 0, 24)
    layer.bias.grad = torch.full((48,), 7.0)
    pretrain.make_optimizer(layer, pretrain.TrainingArgs(optimizer="muon", lr=0.1)).step()
    update = (before[0] - layer.weight.detach()) / (0.1 * 0.2 * 48**0.5)
    assert (torch.linalg.svdvals(update) - 1).abs().max() < 0.35 and (update * gradient).sum() > 0
    close(layer.bias.detach(), before[1] - 0.1)


def test_muon_drops_the_faded_momentum_of_a_dead_unit():
    momentum = torch.randn(1, 24, 48)
    momentum[0, 0] *= 1e-25  # its products would be denormal
    update = harness.optimizers.newton_schulz(momentum)
    assert not update[0, 0].any()
    close(update[:, 1:], harness.optimizers.newton_schulz(momentum[:, 1:]))


def test_a_mixed_batch_has_a_window_from_each_part_of_the_day():
    timeline = data.Timeline(simulated(2, 10), CPU)
    args = forecast.ForecastArgs(mix_hours=True)
    windows = torch.arange(0, 5 * 576, 5)
    batches = forecast.draw_batches(timeline, windows, (500, 8), args, torch.Generator())
    assert (batches % 288 // 36 == torch.arange(8)).all() and len(batches.unique()) > 560


def test_each_stage_learns_on_the_demo(tmp_path, capsys):
    sizes = ["--tokens", 500, "--layers", 1, "--dim", 32]
    stage1("--out", tmp_path, "--split", "12:1:1", "--epochs", 1, "--steps", 150, *sizes)
    for mask in ("temporal", "spatial"):
        (row,) = csv.DictReader((tmp_path / f"{mask}.csv").open())
        assert float(row["val_restored"]) < float(row["val_trivial"])
    stage2("--out", tmp_path, "--epochs", 1, "--steps", 100, "--stride", 10)
    said = capsys.readouterr().out
    assert "encoder: MaskedAutoencoder" in said and "predictor: GWNet" in said
    test = np.load(tmp_path / NAME / "test.npz")
    last_value = np.nanmean(np.abs(test["target"][1:] - test["target"][:-1, :1]))
    mae = metrics(tmp_path / NAME)["test"]["mae"]
    assert mae == pytest.approx(np.nanmean(np.abs(test["prediction"] - test["target"])), rel=1e-5)
    assert mae < 0.9 * last_value


def test_metrics_say_what_made_them_and_the_logs_have_every_step(run):
    found = metrics(run / NAME)
    assert found["config"]["steps"] == 3 and found["stage1"]["spatial"]["config"]["dim"] == 8
    assert found["code"] == harness.fingerprints.code_version()
    assert found["code"].items() < found["stage1"]["temporal"]["code"].items()
    assert bool(found["code"]["commit"]) == (ROOT / ".git").exists()
    for log in ("temporal", f"{NAME}/log"):
        epochs, steps = (
            np.loadtxt(run / (log + end), delimiter=",", skiprows=1)
            for end in (".csv", ".steps.csv")
        )
        np.testing.assert_allclose(steps[:, 1].reshape(2, 3).mean(1), epochs[:, 1], rtol=1e-5)


def test_stopped_runs_resume_to_the_same_bits(run, tmp_path):
    flags = array_flags(tmp_path)
    with stopped_in_epoch(2):
        stage1(*flags, *TINY)
    stage1(*flags, "--resume")  # the spatial encoder had not begun, and keeps its settings too
    with stopped_in_epoch(2):
        stage2(*flags, *PAPERS)
    stage2(*flags, "--resume")
    for file in ("temporal.last.pt", "spatial.last.pt", f"{NAME}/last.pt"):
        assert same_weights(run / file, tmp_path / "run" / file)


@pytest.mark.parametrize("tokens", [0, 256])
def test_the_pieces_of_a_step_add_up_to_the_whole(tmp_path, monkeypatch, tokens):
    values = data.simulate(5, 2).values
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan  # so that counts differ
    flags = [*array_flags(tmp_path, values), "--dtype", "float32", "--lr", 0, "--overwrite"]
    gradients = {1: [], 3: []}
    monkeypatch.setattr(nn.BatchNorm1d, "forward", lambda self, x: x * self.weight + self.bias)

    def note(weights, limit):
        gradients[pieces].append([w.grad.clone() for w in weights if w.grad is not None])

    monkeypatch.setattr(nn.utils, "clip_grad_norm_", note)
    for pieces in gradients:
        stage1(*flags, *TINY, "--tokens", tokens, "--batch", 4, "--accumulate", pieces)
        stage2(*flags, *PAPERS, *SLIM, "--accumulate", pieces)
    assert len(gradients[1]) == 18
    close(gradients[3], gradients[1], rtol=1e-3, atol=1e-3)


def test_later_steps_reach_nothing_earlier_and_a_seed_repeats(run, tmp_path):
    values = data.simulate(5, 4).values
    _, val, _ = data.split_windows(data.Series(values, []), data.DataArgs())
    values[int(val[-1]) + 12 :] *= 3  # steps that only test windows touch
    flags = array_flags(tmp_path, values)
    stage1(*flags, *TINY)
    stage2(*flags, *PAPERS)
    first, second = metrics(run / NAME), metrics(tmp_path / "run" / NAME)
    assert first["val"] == second["val"] and first["test"]["mae"] != second["test"]["mae"]
    assert same_weights(run / NAME / "best.pt", tmp_path / "run" / NAME / "best.pt")
    values[int(val[0]) - 12 :] *= 3  # and now all that validation touches
    stage1(*array_flags(tmp_path, values), *TINY, "--overwrite")
    assert all(
        same_weights(run / f, tmp_path / "run" / f) for f in ("temporal.last.pt", "spatial.last.pt")
    )
    stage1(*flags, *TINY, "--overwrite", "--seed", 1)
    assert not same_weights(run / "temporal.last.pt", tmp_path / "run" / "temporal.last.pt")


@pytest.mark.parametrize("input_len, horizon", [(1, 1), (5, 17), (20, 3)])
def test_other_lengths(tmp_path, capsys, input_len, horizon):
    flags = [*array_flags(tmp_path, days=3), "--preset", "paper", "--epochs", 1, "--steps", 2]
    lengths = ["--input-len", input_len, "--horizon", horizon]
    stage1(*flags, *lengths, "--history", 48, "--dim", 8, "--layers", 1)
    stage2(*flags, "--keep", 2, "--name", "x", "--channels", 4)
    assert np.load(tmp_path / "run/x/test.npz")["prediction"].shape[1:] == (horizon, 5)
    assert ("curriculum" in capsys.readouterr().out) == (horizon > 1)


def test_the_published_schedule(tmp_path, monkeypatch):
    rates, lengths = [], []
    step, loss = torch.optim.Adam.step, model.Predictor.loss
    monkeypatch.setattr(
        torch.optim.Adam,
        "step",
        lambda self: rates.append(self.param_groups[0]["lr"]) or step(self),
    )
    monkeypatch.setattr(
        model.Predictor,
        "loss",
        lambda self, p, *rest: lengths.append(p.shape[1]) or loss(self, p, *rest),
    )
    flags = [
        "--preset",
        "paper",
        "--encoders",
        "none",
        "--steps",
        1,
        "--channels",
        2,
        "--dilations",
        11,
    ]
    stage2(*array_flags(tmp_path, days=1), *flags, "--epochs", 19, "--curriculum", 6)
    assert rates == [2e-3] + [1e-3] * 17 + [5e-4] and lengths == [1] * 6 + [2] * 6 + [3] * 6 + [4]
