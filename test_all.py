"""The tests of the four core files. `python test_all.py` runs these and those in extras/tests/."""

import csv
import io
import math
import os
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

if __name__ == "__main__":  # before the imports below, so that nothing is written into the checkout
    sys.dont_write_bytecode = True
    import pytest

    os.chdir(Path(__file__).parent)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HYPOTHESIS_STORAGE_DIRECTORY"] = scratch
        sys.exit(pytest.main(sys.argv[1:]))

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
    BRIEF,
    REAL,
    ROOT,
    SMALL,
    array_flags,
    metrics,
    needs_real_data,
    python,
    refusal,
    same_weights,
    stage1,
    stage2,
    weights,
)

CORE = ["model.py", "data.py", "pretrain.py", "forecast.py"]
CPU = torch.device("cpu")
TASK = model.Task(6, 12, 12, 300, 288, 7, mean=200.0, std=100.0, train_steps=1000)
PAPER = model.EncoderConfig(history=96, patch_len=12, dim=16, layers=2, dropout=0.0)
OURS = replace(PAPER, history=876, by_day=True, relative=True, next_patch=8.0, embeddings=True, pre_norm=True)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
close = torch.testing.assert_close


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def timeline():
    return data.Timeline(data.simulate(6, days=4), CPU)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A brief run of both stages: its flags and its folder."""
    folder = tmp_path_factory.mktemp("trained")
    flags = array_flags(folder)
    stage1(*flags, *SMALL)
    stage2("--out", folder / "run", *BRIEF)  # the data flags come from the run
    return flags, folder / "run"


def example(timeline, mask, cfg=PAPER):
    autoencoder = model.Autoencoder(mask, cfg, TASK).eval()
    return autoencoder, pretrain.gather(autoencoder, timeline, torch.tensor([900, 1000]))


# ---- model.py ------------------------------------------------------------------------------------------------------


def test_position_encoding_by_hand():
    encoding = model.position_encoding(torch.tensor([[0, 1]]), torch.tensor([[0, 2]]), 8)[0]  # wavelengths 1 and 100
    close(encoding[0, 0], torch.tensor([0.0, 1] * 4))
    by_hand = [0.841471, 0.540302, 0.0099998, 0.99995, 0.909297, -0.416147, 0.0199987, 0.9998]
    close(encoding[1, 1], torch.tensor(by_hand))


@pytest.mark.parametrize("mask", ["temporal", "spatial"])
def test_published_size(mask):
    autoencoder = model.Autoencoder(mask, model.EncoderConfig(history=2016, patch_len=12), TASK)
    assert sum(p.numel() for p in autoencoder.parameters()) == 571_404


@seeded
@given(st.sampled_from(["temporal", "spatial", "mixed"]), st.integers(2, 40), st.floats(0.01, 0.99), st.booleans())
def test_masking_splits_every_row(mask, length, ratio, ahead):
    cfg = replace(PAPER, history=12 * length, mask_ratio=ratio, next_patch=float(ahead))
    visible, hidden = (i[..., 0] for i in model.Autoencoder(mask, cfg, replace(TASK, sensors=length)).hide(50))
    assert (torch.cat([visible, hidden], 1).sort().values == torch.arange(length)).all()
    assert visible.shape[1] and hidden.shape[1] and abs(hidden.shape[1] - ratio * length) <= 1
    if mask != "mixed" or length > 2:
        assert (hidden == hidden[0]).all() == (mask != "mixed")  # decoupled: one draw for all rows
    if ahead and mask != "spatial":
        assert (visible[:, -1] == length - 1).all()


@pytest.mark.parametrize("cfg", [PAPER, OURS], ids=["paper", "ours"])
@pytest.mark.parametrize("mask", ["temporal", "spatial"])
def test_hidden_patches_cannot_reach_the_encoder(timeline, mask, cfg):
    autoencoder, history = example(timeline, mask, cfg)
    visible, hidden = autoencoder.hide(2 * autoencoder.breadth)
    seen = []
    autoencoder.encoder.register_forward_hook(lambda *call: seen.append(call[-1]))

    def outputs(changed):
        values = history.values.clone()
        values.index_fill_(1 if mask == "spatial" else 2, changed, 999.0)
        return [*autoencoder(history._replace(values=values), visible, hidden), seen[-1]]

    plain = outputs(hidden[0, :0, 0])
    close(outputs(hidden[0, :, 0]), plain, rtol=0, atol=0)
    assert not torch.allclose(outputs(visible[0, :1, 0])[-1], plain[-1])


@pytest.mark.parametrize("mask", ["temporal", "spatial"])
def test_each_encoder_mixes_only_its_own_axis(timeline, mask):
    autoencoder, history = example(timeline, mask)
    values = history.values.clone()
    values[:, 2, 3] = 999
    before, after = (autoencoder.represent(h, 8, 64) for h in (history, history._replace(values=values)))
    expected = torch.zeros(6, 8, dtype=torch.bool)
    expected[(slice(None), 3) if mask == "spatial" else (2, slice(None))] = True
    assert torch.equal((before != after).any(-1)[0], expected)


def plain_transformer(ours, x):
    """The same weights in torch's own layers, with every token through every layer."""
    x = x * ours.scale
    for layer in ours.layers:
        plain = nn.TransformerEncoderLayer(16, 4, 64, 0.0, batch_first=True, norm_first=layer.pre_norm)
        plain.self_attn.in_proj_weight.data = torch.cat([layer.query.weight, layer.key_value.weight])
        plain.self_attn.in_proj_bias.data = torch.cat([layer.query.bias, layer.key_value.bias])
        plain.self_attn.out_proj, plain.linear1, plain.linear2 = layer.project, layer.up, layer.down
        plain.norm1, plain.norm2 = layer.norm1, layer.norm2
        x = plain(x)
    return ours.norm(x)


@pytest.mark.parametrize("pre_norm", [False, True])
@pytest.mark.parametrize("mask", ["temporal", "spatial"])
def test_encoding_only_the_kept_patches_is_exact(timeline, mask, pre_norm):
    autoencoder, history = example(timeline, mask, replace(PAPER, pre_norm=pre_norm))
    tokens, position, _ = autoencoder.embed(history)
    plain = plain_transformer(autoencoder.encoder, tokens + position).unflatten(0, (2, -1))
    plain = plain.transpose(1, 2) if mask == "spatial" else plain
    if mask == "spatial":
        history = pretrain.gather(autoencoder, timeline, torch.tensor([900, 1000]), last=2)
    close(autoencoder.represent(history, 2, 1500), plain[:, :, -2:], rtol=1e-4, atol=1e-4)


def test_decoding_only_the_hidden_places_is_exact(timeline):
    autoencoder, history = example(timeline, "temporal")
    visible, hidden = autoencoder.hide(12)
    shown, blank = visible[0, :, 0], hidden[0, :, 0]
    tokens, position, _ = autoencoder.embed(history)
    full = autoencoder.mask_token.expand_as(tokens).clone()  # in the patches' own order, as the paper draws it
    full[:, shown] = autoencoder.bridge(plain_transformer(autoencoder.encoder, (tokens + position)[:, shown]))
    plain = autoencoder.output(plain_transformer(autoencoder.decoder, full + position))[:, blank]
    close(autoencoder(history, visible, hidden)[0], plain * 100 + 200, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("mask", ["temporal", "spatial"])
def test_sampled_rows_average_to_the_whole_windows_gradient(timeline, mask):
    autoencoder, history = example(timeline, mask)
    visible, hidden = autoencoder.hide(2 * autoencoder.breadth)

    def gradient(history):
        rows = autoencoder.rows(history.values)
        target = rows.take_along_dim(hidden[: len(rows)], 1).nan_to_num()
        (restored,) = autoencoder(history, visible[: len(rows)], hidden[: len(rows)])
        return torch.autograd.grad(model.masked_mae(restored, target), autoencoder.patch_embedding.weight)[0]

    draws = [(torch.tensor([now]), torch.tensor([row])) for now in (900, 1000) for row in range(autoencoder.breadth)]
    sampled = [gradient(pretrain.gather(autoencoder, timeline, now, row)) for now, row in draws]
    close(torch.stack(sampled).mean(0), gradient(history), rtol=1e-3, atol=1e-3)


def test_attention_paths_agree():
    q, k, v = torch.randn(3, 2**15 + 3, 1, 2, 4)
    plain = (q @ k.mT / 2).softmax(-1) @ v
    close(model.attend(q, k, v), plain)  # in pieces, as CUDA's limit demands
    half = [t[:9].bfloat16().requires_grad_() for t in (q, k, v)]
    close(model.attend(*half).float(), plain[:9], rtol=0.05, atol=0.05)


def plain_wavenet(net, batch, graph):
    """Graph WaveNet as its paper has it: convolutions on (B, C, N, T), both road supports, all skip steps."""

    def conv(x, weight, bias=None, **options):
        return F.conv2d(x, weight if weight.ndim == 4 else weight[..., None, None], bias, **options)

    supports = [] if graph is None else [graph / graph.sum(1, keepdim=True), graph.T / graph.T.sum(1, keepdim=True)]
    supports.append(F.softmax(F.relu(net.source @ net.target.T), dim=1))
    x = torch.stack([batch.inputs, (batch.clock[..., :1] / 288).expand_as(batch.inputs)], 1).transpose(2, 3)
    x, skip = conv(F.pad(x, (1, 0)), net.start.weight, net.start.bias), net.skip.bias[:, None, None]
    for layer, dilation, to_skip in zip(net.layers, [1, 2] * 4, net.skip.weight.chunk(8, 1), strict=True):
        kernel = torch.stack(layer.gated.weight.chunk(2, 1), -1)[:, :, None]
        signal, gate = conv(x, kernel, layer.gated.bias, dilation=(1, dilation)).chunk(2, 1)
        gated = signal.tanh() * gate.sigmoid()
        skip = conv(gated, to_skip) + skip[..., -gated.shape[-1] :]
        if not layer.last:
            hops = [gated, *(a.matrix_power(k) @ gated for a in supports for k in (1, 2))]
            mix = layer.mix.weight
            if graph is not None and torch.equal(graph, graph.T):  # any two blocks that add up to ours
                part = torch.randn(32, 64) / 10
                mix = torch.cat([mix[:, :32], mix[:, 32:96] - part, part, mix[:, 96:]], 1)
            x = conv(torch.cat(hops, 1), mix, layer.mix.bias) + x[..., -gated.shape[-1] :]
            x = F.batch_norm(x, None, None, layer.norm.weight, layer.norm.bias, training=True)
    return conv(conv(skip.relu(), net.end.weight, net.end.bias).relu(), net.output.weight, net.output.bias)[..., 0]


def random_batch(steps=12, **representations):
    return model.Batch(torch.randn(3, steps, 6), torch.randint(7, (3, steps, 2)), representations, None, None)


@pytest.mark.parametrize("kind", ["none", "directed", "symmetric"])
def test_graph_wavenet_equals_the_convolutional_one(kind):
    graph = torch.rand(6, 6)
    graph = {"none": None, "directed": graph, "symmetric": graph + graph.T}[kind]
    net, batch = model.GraphWaveNet(replace(TASK, graph=graph), model.GraphWaveNet.Config(dropout=0.0)), random_batch()
    assert len(net.roads) == {"none": 0, "directed": 2, "symmetric": 1}[kind]
    close(net.head(net.hidden(batch), batch), plain_wavenet(net, batch, graph), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("steps", [1, 12, 14, 50])
@pytest.mark.parametrize("dilations", [(1, 2) * 4, forecast.SLIM["dilations"]])
def test_graph_wavenet_reads_every_input_step(steps, dilations):
    net = model.GraphWaveNet(replace(TASK, input_len=steps), model.GraphWaveNet.Config(dilations=dilations)).eval()
    batch = random_batch(steps)
    (gradient,) = torch.autograd.grad(
        net.hidden(batch._replace(inputs=batch.inputs.requires_grad_())).sum(), batch.inputs
    )
    assert (gradient.abs().sum((0, 2)) > 0).all()


def test_representations_are_added_to_the_hidden_state():
    task = replace(TASK, encoders={"temporal": (8, 4), "spatial": (8, 4)})
    net = model.Forecaster(model.GraphWaveNet(task, model.GraphWaveNet.Config()), task, keep=2, inner=16).eval()
    batch = random_batch(temporal=torch.randn(3, 6, 8), spatial=torch.randn(3, 6, 8))
    state = net.predictor.hidden(batch) + sum(net.mlps[name](x) for name, x in batch.representations.items())
    close(net(batch), net.predictor.head(state, batch) * 100 + 200)


def test_missing_readings_are_filled_from_the_past_and_count_in_no_loss():
    close(model.fill(torch.tensor([math.nan, 2, math.nan, math.nan, 5])), torch.tensor([0.0, 2, 2, 2, 5]))
    prediction = torch.tensor([1.0, 2, 3], requires_grad=True)
    loss = model.masked_mae(prediction, torch.tensor([2, math.nan, 0]))
    assert loss == 2 and torch.autograd.grad(loss, prediction)[0].tolist() == [-0.5, 0, 0.5]
    assert model.masked_mae(prediction, torch.full((3,), math.nan)) == 0


# ---- data.py -------------------------------------------------------------------------------------------------------


@needs_real_data
def test_pems08_is_scored_as_the_field_does():
    cfg = data.DataConfig("PEMS08", str(REAL))
    series = data.load(cfg)
    train, val, test = data.split_windows(series, cfg)
    assert (len(train), len(val), len(test), int(train[-1])) == (10_700, 3_567, 3_566, 10_711)
    assert np.array_equal(series.graph, series.graph.T) and series.graph.sum() == 548
    line = data.Timeline(series, CPU)
    assert line.clock[289].tolist() == [1, 5]  # 2 July 2016 was a Saturday
    scores = data.score((line.future(now - 12, 12).nan_to_num().mT, line.future(now, 12).mT) for now in test.split(999))
    assert [scores[name] for name in ("mae", "rmse", "mape")] == pytest.approx([34.6608, 50.4515, 21.6314], abs=1e-4)


@pytest.mark.parametrize(
    "name, counts",
    [("PEMS03", (15711, 5237, 5237)), ("PEMS04", (10181, 3394, 3394)), ("PEMS07", (16921, 5640, 5640)),
     ("METR-LA", (23974, 3425, 6850)), ("PEMS-BAY", (36465, 5209, 10419))],
)  # fmt: skip
def test_the_benchmarks_splits(name, counts):
    series = data.Series(np.ones((data.BENCHMARKS[name].shape[0], 1), np.float32), ["0"])
    assert tuple(map(len, data.split_windows(series, data.DataConfig(name)))) == counts


@seeded
@given(st.integers(150, 400), st.integers(1, 14), st.integers(1, 14), st.integers(1, 500))
def test_windows_tile_the_series_and_never_see_ahead(steps, input_len, horizon, history):
    series = data.Series(np.arange(steps, dtype=np.float32)[:, None], ["0"])  # each reading is its own step's number
    now = torch.cat(data.split_windows(series, data.DataConfig(input_len=input_len, horizon=horizon)))
    line, offsets = data.Timeline(series, CPU), torch.arange(-history, 3)
    assert now.tolist() == list(range(input_len, steps - horizon + 1))
    close(line.future(now, horizon)[:, 0], (now[:, None] + torch.arange(horizon)).float())
    wanted = (now[:, None] + offsets).float()
    close(
        line.past(now, offsets[None])[:, 0], wanted.masked_fill((wanted < 0) | (offsets >= 0), math.nan), equal_nan=True
    )


@seeded
@given(st.integers(0, 999), st.integers(1, 20))
def test_scores_are_those_of_the_whole_split(seed, size):
    rng = np.random.default_rng(seed)
    prediction, target = rng.normal(5, 3, (20, 3, 4)), rng.choice([math.nan, 0, -2, 1, 8], (20, 3, 4))
    scores = data.score(zip(torch.tensor(prediction).split(size), torch.tensor(target).split(size), strict=True))
    error = np.abs(prediction - target)
    assert scores["mae"] == pytest.approx(np.nanmean(error))
    assert scores["rmse"] == pytest.approx(np.sqrt(np.nanmean(error**2)))
    assert scores["mape"] == pytest.approx(100 * np.nanmean(error / np.abs(np.where(target == 0, np.nan, target))))
    assert scores["by_horizon"][1]["mae"] == pytest.approx(np.nanmean(error[:, 1]))


def test_scaler_and_calendar(timeline):
    known = timeline.series.values[:1100]
    assert timeline.scaler(1100) == pytest.approx((np.nanmean(known), np.nanstd(known)))
    undated, bare = (data.Timeline(replace(timeline.series, times=None, interval=i), CPU) for i in (3600, 0))
    assert (undated.slots, undated.weekdays, undated.clock[49].tolist()) == (24, 0, [1, 0])
    assert (bare.slots, bare.weekdays, bare.clock.max()) == (0, 0, 0)


def test_the_demo_repeats_and_its_jams_travel_upstream():
    series = data.simulate()
    assert np.array_equal(series.values, data.simulate().values, equal_nan=True) and np.isnan(series.values).any()
    weeks = series.values.reshape(4, 7, 288, 20)
    assert np.nanmean(weeks[:, :5, 96]) > 1.5 * np.nanmean(weeks[:, 5:, 96])  # no rush hour at weekends
    change = np.nan_to_num(np.diff(series.values, axis=0))
    upstream, downstream = (np.mean(change[:-1] * np.roll(change[1:], shift, 1)) for shift in (1, -1))
    assert upstream > 3 * abs(downstream)


def test_arrays_of_any_kind(tmp_path):
    values = np.arange(24).reshape(4, 3, 2)
    np.savez(tmp_path / "a.npz", data=values.astype(">i2"))
    series = data.load(data.DataConfig(str(tmp_path / "a.npz"), channel="1", missing="3"))
    assert np.array_equal(series.values, np.where(values == 3, np.nan, values)[..., 1], equal_nan=True)
    assert data.load(data.DataConfig(str(tmp_path / "a.npz"))).values[0, 0] == 0  # a reading, unless --missing 0


# ---- The two stages ------------------------------------------------------------------------------------------------


@pytest.mark.parametrize(
    "interval, patch, history", [(300, 12, 2016), (30, 120, 20160), (3600, 4, 168), (86400, 4, 112)]
)
def test_patches_and_history_follow_the_interval(interval, patch, history):
    cfg = pretrain.fit_history(model.EncoderConfig(), 0, replace(TASK, interval=interval, train_steps=10**6), "")
    assert (cfg.patch_len, cfg.history) == (patch, history)


def test_a_presets_history_is_shortened_with_a_notice(capsys):
    assert pretrain.fit_history(model.EncoderConfig(), 0, TASK, "").history == 792
    assert "shortened" in capsys.readouterr().out


def test_each_stage_learns_on_the_demo(tmp_path):
    stage1("--out", tmp_path, "--epochs", 1, "--steps", 150, "--dim", 32, "--tokens", 1000, "--layers", 1, "--weeks", 1)
    for mask in ("temporal", "spatial"):
        (row,) = csv.DictReader((tmp_path / f"{mask}.csv").open())
        assert float(row["val_restored"]) < float(row["val_trivial"])
    stage2("--out", tmp_path, "--epochs", 1, "--steps", 80)
    test = np.load(tmp_path / "gwnet-temporal-spatial" / "test.npz")
    last_value = np.nanmean(np.abs(test["target"][1:] - test["target"][:-1, :1]))
    mae = metrics(tmp_path / "gwnet-temporal-spatial")["test"]["mae"]
    assert mae == pytest.approx(np.nanmean(np.abs(test["prediction"] - test["target"])), rel=1e-5)
    assert mae < 0.85 * last_value


def test_encoders_stay_frozen_and_the_cache_equals_encoding_anew(trained):
    flags, run = trained
    saved = pretrain.load_checkpoint(run / "gwnet-temporal-spatial" / "best.pt", "forecaster")
    setup = pretrain.Setup({"out": str(run)})
    system = forecast.System(saved, setup.machine)
    with setup.machine.autocast():
        fresh = system.batch(setup.timeline, setup.val[:5]).representations
    system.build_cache(setup)
    tolerance = 2e-3 if setup.machine.precision == "float32" else 5e-2
    close(system.batch(setup.timeline, setup.val[:5]).representations, fresh, rtol=tolerance, atol=tolerance)
    files = [run / "unused" / name for name in "abc"]
    files[0].parent.mkdir()
    before = system.model.mlps["temporal"][0].weight.clone()
    forecast.train(system, setup, pretrain.Training(system.model, pretrain.Schedule(1, 2), setup, saved, files))
    assert not torch.equal(before, system.model.mlps["temporal"][0].weight)
    for name, encoder in system.encoders.items():
        assert not encoder.training and all(p.grad is None for p in encoder.parameters())
        close(encoder.state_dict(), weights(run / f"{name}.pt"), rtol=0, atol=0)


def test_later_steps_reach_nothing_earlier_and_a_seed_repeats(trained, tmp_path):
    _, run = trained
    name, values = "gwnet-temporal-spatial", data.simulate(5, 4).values
    _, val, _ = data.split_windows(data.Series(values, []), data.DataConfig())
    values[int(val[-1]) + 12 :] *= 3  # steps that only test windows touch
    flags = array_flags(tmp_path, values)
    stage1(*flags, *SMALL)
    stage2(*flags, *BRIEF)
    first, second = metrics(run / name), metrics(tmp_path / "run" / name)
    assert first["val"] == second["val"] and first["test"]["mae"] != second["test"]["mae"]
    assert same_weights(run / name / "best.pt", tmp_path / "run" / name / "best.pt")
    values[int(val[0]) - 12 :] *= 3  # and now all that validation touches
    stage1(*array_flags(tmp_path, values), *SMALL, "--overwrite")
    assert all(same_weights(run / f, tmp_path / "run" / f) for f in ("temporal.last.pt", "spatial.last.pt"))
    stage1(*flags, *SMALL, "--overwrite", "--seed", 1)
    assert not same_weights(run / "temporal.last.pt", tmp_path / "run" / "temporal.last.pt")


@pytest.mark.parametrize("preset", ["quick", "paper"])
@pytest.mark.parametrize("input_len, horizon", [(1, 1), (5, 17), (20, 3)])
def test_other_lengths(tmp_path, capsys, preset, input_len, horizon):
    flags = [*array_flags(tmp_path, days=3), *BRIEF, "--preset", preset, "--epochs", 1]
    history = 48 if preset == "paper" else 288
    stage1(*flags, "--history", history, "--input-len", input_len, "--horizon", horizon, "--dim", 8, "--layers", 1)
    stage2(*flags, "--keep", 2, "--name", "x", "--channels", 4)
    assert np.load(tmp_path / "run/x/test.npz")["prediction"].shape[1:] == (horizon, 5)
    assert ("curriculum" in capsys.readouterr().out) == (preset == "paper" and horizon > 1)


def test_the_published_schedule(tmp_path, monkeypatch):
    rates, lengths = [], []
    step, loss = torch.optim.Adam.step, model.Predictor.loss
    monkeypatch.setattr(torch.optim.Adam, "step", lambda self: rates.append(self.param_groups[0]["lr"]) or step(self))
    monkeypatch.setattr(
        model.Predictor, "loss", lambda self, p, *rest: lengths.append(p.shape[1]) or loss(self, p, *rest)
    )
    flags = ["--preset", "paper", "--encoders", "none", "--steps", 1, "--channels", 2, "--dilations", 11]
    stage2(*array_flags(tmp_path, days=1), *flags, "--epochs", 19)
    assert rates == [2e-3] + [1e-3] * 17 + [5e-4] and lengths == [1] * 6 + [2] * 6 + [3] * 6 + [4]
    stage2(*array_flags(tmp_path, days=1), *flags, "--lr", 0, "--patience", 2, "--name", "stuck")
    assert len((tmp_path / "run/stuck/log.csv").read_text().splitlines()) == 1 + 3


def test_muon_takes_near_orthogonal_steps():
    weight = nn.Parameter(torch.zeros(48, 24))
    weight.grad = torch.randn(48, 24) * torch.logspace(-1, 0, 24)
    pretrain.Muon([weight], {"lr": 1 / (0.2 * 48**0.5), "weight_decay": 0.0}).step()
    assert (torch.linalg.svdvals(weight.detach()) - 1).abs().max() < 0.35 and (weight * weight.grad).sum() < 0


def test_predicting_the_last_window_gives_the_test_runs_forecast(trained, tmp_path, capsys):
    _, run = trained
    best = shutil.copy(run / "gwnet-temporal-spatial" / "best.pt", tmp_path)  # it stands alone
    np.save(tmp_path / "recent.npy", data.simulate(5, 4).values[288:-12])  # the future is not in the file at all
    arguments = ["--predict", best, "--data", tmp_path / "recent.npy", "--to", tmp_path / "next.csv"]
    assert "--start-time" in refusal(capsys, stage2, *arguments)
    stage2(*arguments, "--start-time", "2024-01-02")
    header, *rows = csv.reader((tmp_path / "next.csv").open())
    assert header == ["time", *"01234"] and (rows[0][0], rows[-1][0]) == ("2024-01-04T23:00:00", "2024-01-04T23:55:00")
    expected = np.load(run / "gwnet-temporal-spatial" / "test.npz")["prediction"][-1]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), expected, rtol=0.02, atol=0.1)


MISTAKES = [
    (stage1, "--data nowhere.npy", "no such file"),
    (stage1, "--data cut.npz", "cut off"),
    (stage1, "--data short.npy", "too short"),
    (stage1, "--data words.npy", "give numbers"),
    (stage1, "--data blank.npy", "is missing"),
    (stage1, "--data wide.npy", "limits"),
    (stage1, "--data one.npy", "2 sensors"),
    (stage1, "--data PEMS08 --data-dir .", "PEMS08's shape"),
    (stage1, "--graph short.npy", "20 sensors"),
    (stage1, "--mask-ratio 1", "between 0 and 1"),
    (stage1, "--mask-ratio 0", "between 0 and 1"),
    (stage1, "--history 0", "--history 0"),
    (stage1, "--history 99999", "too long"),
    (stage1, "--history 100 --preset paper", "patches of 12"),
    (stage1, "--interval often", "no interval"),
    (stage1, "--interval 1h", "every 300s"),
    (stage1, "--start-time yesterday", "--start-time"),
    (stage1, "--split 1:1", "three positive"),
    (stage1, "--lr nan", "out of range"),
    (stage1, "--dim 30", "multiple"),
    (stage1, "--device cuda:99", "not available"),
    (stage1, "--no-such-flag", "unrecognized"),
    (stage2, "", "run pretrain.py"),
    (stage2, "--horizon 0", "out of range"),
    (stage2, "--interval 0s", "no interval"),
    (stage2, "--model oracle", "unknown"),
    (stage2, "--encoders none temporal", "stands alone"),
    (stage2, "--predict nowhere.pt", "needs --data"),
]


@pytest.mark.parametrize("stage, flags, cause", MISTAKES)
def test_mistakes(tmp_path, monkeypatch, capsys, stage, flags, cause):
    monkeypatch.chdir(tmp_path)
    arrays = {"short": np.ones((30, 3)), "words": np.full((9, 2), "a"), "blank": np.full((999, 2), np.nan)}
    for name, array in (arrays | {"wide": np.ones((1, 20_000)), "one": np.ones((999, 1))}).items():
        np.save(name, array)
    Path("PEMS08").mkdir()
    np.savez("PEMS08/PEMS08", data=np.ones((999, 3)))
    Path("PEMS08/PEMS08.csv").touch()
    Path("cut.npz").write_bytes(Path("PEMS08/PEMS08.npz").read_bytes()[:500])
    assert cause in refusal(capsys, stage, *flags.split())


def test_mistakes_with_an_earlier_run(trained, tmp_path, capsys):
    flags, run = trained
    np.save(tmp_path / "other.npy", data.simulate(5, 4, seed=1).values)
    assert "other data" in refusal(capsys, stage2, *flags, "--data", tmp_path / "other.npy")
    assert "validation steps" in refusal(capsys, stage2, *flags, "--split", "2:4:4")
    assert "mask_ratio 0.1" in refusal(capsys, stage2, *flags, "--mask-ratio", 0.5)
    assert "--overwrite" in refusal(capsys, stage1, *flags, *SMALL)
    assert "--overwrite" in refusal(capsys, stage2, *flags, *BRIEF)


def test_a_notice_survives_an_output_that_lacks_its_letters(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "cp1252"))
    data.say("Süd, 北")
    assert output.getvalue().decode("cp1252").strip() == r"Süd, \u5317"


def test_progress_is_plain_lines_off_a_terminal(monkeypatch, capsys):
    clock = iter(range(0, 10**4, 40))
    monkeypatch.setattr(pretrain.time, "monotonic", lambda: next(clock))
    assert list(pretrain.progress(range(2), "work")) == [0, 1]
    assert capsys.readouterr().out == "  work: 1/2, 1:20 left\n  work: 2/2, 0:00 left\n"


@pytest.mark.parametrize(
    "stage, more", [(stage1, []), *((stage2, ["--model", m]) for m in ("gwnet", "staeformer", "step"))]
)
def test_help_shows_defaults_and_no_flag_collides_with_torchrun(capsys, stage, more):
    from torch.distributed.run import get_args_parser

    with pytest.raises(SystemExit):
        stage(*more, "--help")
    text = capsys.readouterr().out
    ours = set(re.findall(r"^  (--[\w-]+)", text, re.MULTILINE))
    assert ("--channels" in ours) == (more[-1:] in (["gwnet"], ["step"]))  # STEP inherits Graph WaveNet's
    assert len(ours) > 40 and text.count("(default:") == len(ours)
    assert not [flag for flag in ours for theirs in get_args_parser()._option_string_actions if theirs.startswith(flag)]


ALONE = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "h5py", "openpyxl", "pyarrow", "matplotlib", "scipy"]))
import forecast, pretrain
pretrain.pretrain([*sys.argv[1:], "--dim", "4", "--layers", "1", "--heads", "1", "--no-by-day", "--history", "24"])
forecast.forecast([*sys.argv[1:], "--channels", "2", "--dilations", "11", "--skip-width", "4", "--mlp-width", "4"])
"""


@pytest.mark.parametrize("name", ["demo", pytest.param("PEMS08", marks=needs_real_data)])
def test_the_core_runs_alone(tmp_path, name):
    for file in CORE:
        shutil.copy(ROOT / file, tmp_path)
    flags = ["--data", name, "--data-dir", REAL, *BRIEF, "--epochs", 1, "--steps", 1]
    assert "historical inertia" in python("-c", ALONE, *flags, cwd=tmp_path, PYTHONPATH="").stdout
    if name == "demo":
        result = python("forecast.py", "--model", "stid", cwd=tmp_path, check=False)
        assert (
            result.returncode == 2
            and result.stderr == "error: --model stid needs the project's extras/ folder beside data.py\n"
        )


def test_the_core_stays_small():
    assert sorted(path.name for path in ROOT.glob("*.py")) == sorted([*CORE, "test_all.py"])
    assert sum(len((ROOT / name).read_text().splitlines()) for name in CORE) <= 1400
