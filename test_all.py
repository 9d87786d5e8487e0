"""The tests of the four core files. `python test_all.py` runs these and those in extras/tests/."""

import csv
import math
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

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
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import data
import forecast
import model
import pretrain
from extras.tests.support import (
    PAPERS,
    REAL,
    TINY,
    array_flags,
    metrics,
    needs_real_data,
    same_weights,
    stage1,
    stage2,
    weights,
)
from harness.job import Job
from harness.machine import Machine, Run
from harness.sources import DataConfig, load
from model import AutoencoderConfig, MaskedAutoencoder

CPU = torch.device("cpu")
CONFIG = AutoencoderConfig(dim=16, layers=2, dropout=0.0)
TASK = model.Task(6, 12, 12, 300, 288, 7, mean=200.0, std=100.0, train_steps=1000)
NAME = "gwnet-temporal-spatial"
both_axes = pytest.mark.parametrize("axis", ["temporal", "spatial"])
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
close = torch.testing.assert_close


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


def test_attention_by_plain_products_equals_the_fused_kernel(monkeypatch):
    monkeypatch.setattr(model, "dropout", lambda x, rate: x)
    layer = model.TransformerLayer(CONFIG)
    x = torch.randn(5, 7, 16)
    close(layer.attention(x[:, -2:], x, rate=0.1), layer.attention(x[:, -2:], x, rate=0.0))


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_drops_its_share_independently_and_keeps_the_mean(rate):
    x = torch.ones(200_001, 4, requires_grad=True)  # a column for each quarter of a draw
    dropped = model.dropout(x, rate)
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
    cfg = DataConfig("PEMS08", str(REAL))
    series = load(cfg)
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
    assert tuple(map(len, data.split_windows(series, DataConfig(name)))) == counts


@seeded
@given(st.integers(150, 400), st.integers(1, 14), st.integers(1, 14), st.integers(1, 500))
def test_windows_tile_the_series_and_never_see_ahead(steps, input_len, horizon, history):
    series = data.Series(
        np.arange(steps, dtype=np.float32)[:, None], ["0"]
    )  # each reading is its own step's number
    now = torch.cat(data.split_windows(series, DataConfig(input_len=input_len, horizon=horizon)))
    line, offsets = data.Timeline(series, CPU), torch.arange(-history, 3)
    assert now.tolist() == list(range(input_len, steps - horizon + 1))
    close(line.future(now, horizon)[:, 0], (now[:, None] + torch.arange(horizon)).float())
    wanted = (now[:, None] + offsets).float()
    close(
        line.past(now, offsets[None])[:, 0],
        wanted.masked_fill((wanted < 0) | (offsets >= 0), math.nan),
        equal_nan=True,
    )


@seeded
@given(st.integers(0, 999), st.integers(1, 20))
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


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of a brief run of both stages."""
    folder = tmp_path_factory.mktemp("trained")
    stage1(*array_flags(folder), *TINY)
    stage2("--out", folder / "run", *PAPERS)  # the data flags come from the run
    return folder / "run"


def encoder_on_a_timeline(axis):
    """An encoder, a timeline, two windows, and their whole scaled histories."""
    cfg = pretrain.PaperEncoder.Config(**vars(CONFIG), history=96)
    timeline = data.Timeline(data.simulate(6, days=4), CPU)
    timeline.values[850:870, 1] = math.nan
    whole = torch.stack([timeline.values[804:900], timeline.values[904:1000]])
    scaled = (whole - TASK.mean) / TASK.std
    return pretrain.PaperEncoder(axis, cfg, TASK), timeline, torch.tensor([900, 1000]), scaled


@both_axes
def test_rows_in_pieces_add_up_to_the_whole_windows_loss(axis):
    encoder, timeline, now, whole = encoder_on_a_timeline(axis)
    now, rows = torch.cartesian_prod(now, torch.arange(encoder.breadth)).T
    inputs, known = encoder.draw(timeline, now, rows, torch.Generator())
    machine = Machine(Run(device="cpu"))
    pieces = list(machine.pieces(inputs, known, footprint=machine.room // 3))
    loss = sum(encoder(*piece) * share for piece, share in pieces)
    assert len(pieces) > 3
    close(loss, MaskedAutoencoder.forward(encoder, whole, mask=inputs[-1]) * TASK.std)


@both_axes
def test_encoding_row_by_row_gives_the_whole_windows_representation(axis):
    encoder, timeline, now, whole = encoder_on_a_timeline(axis)
    encoded = encoder.encode(timeline, now, 2, Machine(Run(device="cpu", memory=3e-4)))
    close(encoded.flatten(2), encoder.represent(whole, keep=2), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "interval, patch, steps",
    [("5min", 12, 2016), ("30s", 120, 20160), ("1h", 4, 168), ("1d", 4, 112)],
)
def test_patches_and_history_follow_the_interval(tmp_path, interval, patch, steps):
    np.save(tmp_path / "long.npy", np.ones((50_000, 2)))
    flags = dict(data=str(tmp_path / "long.npy"), out=str(tmp_path), interval=interval)
    encoder, *_ = pretrain.plan("temporal", Job(flags | {"preset": "paper"}))
    assert (encoder.cfg.patch_len, encoder.cfg.history) == (patch, steps)


def test_each_stage_learns_on_the_demo(tmp_path, capsys):
    stage1("--out", tmp_path, "--epochs", 1, "--steps", 250, "--tokens", 500, "--layers", 1)
    for mask in ("temporal", "spatial"):
        (row,) = csv.DictReader((tmp_path / f"{mask}.csv").open())
        assert float(row["val_restored"]) < float(row["val_trivial"])
    stage2("--out", tmp_path, "--epochs", 1, "--steps", 250)
    said = capsys.readouterr().out
    assert "MaskedAutoencoder of model.py" in said and "GWNet of model.py" in said
    test = np.load(tmp_path / NAME / "test.npz")
    last_value = np.nanmean(np.abs(test["target"][1:] - test["target"][:-1, :1]))
    mae = metrics(tmp_path / NAME)["test"]["mae"]
    assert mae == pytest.approx(np.nanmean(np.abs(test["prediction"] - test["target"])), rel=1e-5)
    assert mae < 0.9 * last_value


def test_encoders_stay_frozen_unless_they_are_fine_tuned(run):
    assert not [name for name in weights(run / NAME / "best.pt") if "encoder" in name]
    caches = set(run.glob("cache/*"))
    stage2("--out", run, *PAPERS, "--finetune", "--name", "tuned")
    tuned = weights(run / "tuned/best.pt")
    for mask in ("temporal", "spatial"):
        before = weights(run / f"{mask}.pt")["patch_embedding.weight"]
        assert not torch.equal(tuned[f"tuned.{mask}.patch_embedding.weight"], before)
    assert set(run.glob("cache/*")) == caches

    job = Job({"out": str(run)})  # best.pt brings the tuned encoders back
    system = forecast.System(torch.load(run / "tuned/best.pt", weights_only=True), job.machine)
    scores = data.score(system.forecasts(job.timeline, job.test, "testing"))
    assert scores["mae"] == pytest.approx(metrics(run / "tuned")["test"]["mae"])


def test_the_cache_equals_encoding_anew_and_serves_no_encoder_that_needs_gradients(run):
    job = Job({"out": str(run), "dtype": "float32"})
    system = forecast.System(torch.load(run / NAME / "best.pt", weights_only=True), job.machine)
    fresh = system.batch(job.timeline, job.val[:5]).representations
    system.build_cache(job)
    close(system.batch(job.timeline, job.val[:5]).representations, fresh, rtol=2e-3, atol=2e-3)
    system.encoders["spatial"].requires_grad_()
    found = system.batch(job.timeline, job.val[:5]).representations
    assert found["spatial"].requires_grad and not found["temporal"].requires_grad


@both_axes
def test_a_stored_encoder_represents_readings_in_their_own_units(run, axis):
    saved = torch.load(run / f"{axis}.pt", weights_only=True)
    mae = MaskedAutoencoder(axis, AutoencoderConfig(dim=8, layers=1, heads=4, expand=2)).eval()
    mae.load_state_dict(saved["weights"])
    readings = data.simulate(5, 1).values
    scaled = (torch.tensor(readings[-96:]) - saved["task"]["mean"]) / saved["task"]["std"]
    found = pretrain.load_pretrained(run / f"{axis}.pt").represent(readings)
    close(found, mae.represent(scaled[None])[0], rtol=1e-4, atol=1e-4)


def test_later_steps_reach_nothing_earlier_and_a_seed_repeats(run, tmp_path):
    values = data.simulate(5, 4).values
    _, val, _ = data.split_windows(data.Series(values, []), DataConfig())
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


def test_one_sensor_runs_with_the_temporal_encoder_alone(tmp_path, capsys):
    flags = array_flags(tmp_path, sensors=1)
    stage1(*flags, *TINY)
    stage2(*flags, *PAPERS)
    assert capsys.readouterr().out.count("the spatial encoder is left out") == 2
    assert metrics(tmp_path / "run/gwnet-temporal")["test"]["mae"] > 0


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
    stage2(*array_flags(tmp_path, days=1), *flags, "--epochs", 19)
    assert rates == [2e-3] + [1e-3] * 17 + [5e-4] and lengths == [1] * 6 + [2] * 6 + [3] * 6 + [4]
    stage2(*array_flags(tmp_path, days=1), *flags, "--lr", 0, "--patience", 2, "--name", "stuck")
    assert len((tmp_path / "run/stuck/log.csv").read_text().splitlines()) == 1 + 3
