"""model.py beside the authors' model: random weights, and what their code computes from them."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import pretrain
from extras import authors
from extras.encoders.authors_weights import translate
from extras.tests.support import REAL, metrics, needs_real_data, refusal, stage2, words
from model import Batch, Forecaster, GWNet, MaskedAutoencoder, Task

RELEASE = REAL / "release"
PEMS08 = ["--data", "PEMS08", "--data-dir", REAL]
pytestmark = pytest.mark.skipif(
    not RELEASE.is_dir(),
    reason="the authors' weights and outputs are absent: STDMAE_TEST_DATA has no folder release/",
)


def tensors(name):
    with np.load(RELEASE / f"{name}.npz") as arrays:
        found = {key: torch.from_numpy(array) for key, array in arrays.items()}
    return {key: x.float() if x.is_floating_point() else x for key, x in found.items()}


def agree(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4)


def their_halves(representation):
    return representation.roll(48, -1)


def autoencoder(axis):
    model = MaskedAutoencoder(axis).eval()
    model.load_state_dict(translate(tensors(axis)))
    return model


def forecaster(task):
    """model.py's Graph WaveNet and MLPs, with the weights of theirs."""
    theirs = tensors("gwnet")
    ours = {"source": theirs["nodevec2"].T, "target": theirs["nodevec1"]}

    def matrix(name):  # a convolution over k steps, as a product with those steps side by side
        return theirs[f"{name}.weight"][:, :, 0].mT.flatten(1)

    def linear(name, *parts):
        ours[f"{name}.weight"] = torch.cat([matrix(part) for part in parts])
        ours[f"{name}.bias"] = torch.cat([theirs[f"{part}.bias"] for part in parts])

    linear("start", "start_conv")
    linear("end", "end_conv_1")
    linear("output", "end_conv_2")
    for n in range(8):
        linear(f"layers.{n}.gated", f"filter_convs.{n}", f"gate_convs.{n}")
    for n in range(7):  # their last graph convolution reaches nothing
        linear(f"layers.{n}.mix", f"gconv.{n}.mlp.mlp")
        for part in ("weight", "bias", "running_mean", "running_var", "num_batches_tracked"):
            ours[f"layers.{n}.norm.{part}"] = theirs[f"bn.{n}.{part}"]
    ours["skip.weight"] = torch.cat([matrix(f"skip_convs.{n}") for n in range(8)], 1)
    ours["skip.bias"] = sum(theirs[f"skip_convs.{n}.bias"] for n in range(8))

    state = {f"predictor.{name}": weight for name, weight in ours.items()}
    for axis in task.encoders:
        for part in ("0.weight", "0.bias", "2.weight", "2.bias"):
            state[f"mlps.{axis}.{part}"] = theirs[f"fc_his_{axis[0]}.{part}"]
        state[f"mlps.{axis}.0.weight"] = their_halves(state[f"mlps.{axis}.0.weight"])
    model = Forecaster(GWNet(task, GWNet.Config()), task, keep=1, inner=512).eval()
    model.load_state_dict(state)
    return model


@pytest.fixture(scope="module")
def expected():
    return SimpleNamespace(**tensors("expected"))


@pytest.mark.parametrize("axis", ["temporal", "spatial"])
def test_the_representation_and_the_loss_are_theirs(expected, axis):
    model = autoencoder(axis)
    agree(their_halves(model.represent(expected.history)), getattr(expected, f"{axis}_last"))
    hidden = getattr(expected, f"{axis}_hidden").long()
    places = torch.arange(168 if axis == "temporal" else 12)
    visible = places[~torch.isin(places, hidden)]
    agree(model(expected.history, mask=(visible, hidden)), getattr(expected, f"{axis}_loss"))


def test_the_forecast_is_theirs(expected):
    shapes = {"temporal": (168, 96), "spatial": (168, 96)}
    task = Task(12, 12, 12, 300, 288, 0, 0.0, 1.0, 0, expected.graph, shapes)
    slot = (expected.ends[:, None] + torch.arange(-12, 0)) % 288
    batch = Batch(
        inputs=expected.history[:, -12:],
        clock=torch.stack([slot, 0 * slot], -1),
        representations={axis: autoencoder(axis).represent(expected.history) for axis in shapes},
        history=None,
        encode=None,
    )
    agree(forecaster(task)(batch), expected.forecast)
    reversed_roads = forecaster(replace(task, graph=expected.graph.T))
    assert (reversed_roads(batch) - expected.forecast).abs().max() > 1e-3


# ---- python -m extras.authors --------------------------------------------------------------------


def their_file(path, axis="temporal", **changes):
    state = {name: x for name, x in (tensors(axis) | changes).items() if x is not None}
    saved = dict(epoch=1, model_state_dict=state, optim_state_dict={}, best_metrics={"val": 1.0})
    torch.save(saved, path)
    return path


def convert(*arguments):
    authors.main(words(*arguments))


@pytest.fixture(autouse=True)
def brief_validation(monkeypatch):
    monkeypatch.setattr("extras.encoders.sampling.TOKENS", 1024)


@needs_real_data
def test_a_converted_encoder_has_their_scaler_and_reads_as_theirs(tmp_path, expected, capsys):
    file = their_file(tmp_path / "TMAE_PEMS08_2016.pt")
    convert(*PEMS08, file, "--mask", "temporal", "--out", tmp_path / "run")
    assert "no better than" in capsys.readouterr().out  # these weights are random
    loaded = pretrain.load_pretrained(tmp_path / "run/temporal.pt")
    task = loaded.encoder.task
    assert (task.mean, task.std) == pytest.approx((229.6765, 145.6393), abs=1e-4)

    readings = torch.zeros(2016, 170)
    readings[:, :12] = expected.history[0] * task.std + task.mean
    found = loaded.represent(readings)
    agree(their_halves(found[:12]), expected.temporal_last[0])
    as_zero_flow = autoencoder("temporal").represent(
        (readings[None, :, :13] - task.mean) / task.std
    )
    agree(found[12], as_zero_flow[0, 12])


def test_stage_2_takes_converted_encoders(tmp_path, capsys):
    np.save(tmp_path / "flow.npy", np.random.default_rng(0).poisson(50, (200, 3)))
    flags = ["--data", tmp_path / "flow.npy", "--out", tmp_path]
    convert(their_file(tmp_path / "TMAE_mine_24.theirs"), *flags)
    spatial = their_file(tmp_path / "renamed.theirs", "spatial")
    assert "give --mask" in refusal(capsys, convert, spatial, *flags)
    assert "give --history" in refusal(capsys, convert, spatial, *flags, "--mask", "spatial")
    flags_of_spatial = [*flags, "--mask", "spatial", "--history", 24]
    convert(spatial, *flags_of_spatial)
    assert "--overwrite" in refusal(capsys, convert, spatial, *flags_of_spatial)
    convert(spatial, *flags_of_spatial, "--overwrite")
    stage2("--out", tmp_path, "--preset", "paper", "--epochs", 1, "--steps", 1)
    assert math.isfinite(metrics(tmp_path / "gwnet-temporal-spatial")["test"]["mae"])


@needs_real_data
@pytest.mark.parametrize(
    "name, flags, cause",
    [
        ("SMAE_PEMS08_2016.pt", ["--mask", "temporal"], "the spatial encoder"),
        ("TMAE_PEMS04_864.pt", [], "307 sensors"),
        ("TMAE_Berlin_864.pt", [], "Berlin"),
        ("TMAE_PEMS08_2016.pt", ["--history", 864], "2016 steps"),
        ("TMAE_PEMS08_2017.pt", [], "patches of 12"),
        ("TMAE_PEMS08_24000.pt", [], "training has only"),
        ("TMAE_PEMS08_2016.pt", ["--split", "5:2:3"], "validation"),
        ("TMAE_PEMS08_2016.pt", ["--channel", 1], "channel"),
    ],
)
def test_a_file_that_does_not_fit_the_data_is_refused(tmp_path, capsys, name, flags, cause):
    file = their_file(tmp_path / name)
    assert cause in refusal(capsys, convert, file, *PEMS08, *flags, "--out", tmp_path / "run")
    assert not list(tmp_path.glob("run/*.pt"))


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"mask_token": None}, "lacks mask_token"),
        ({"mask_token": torch.zeros(1, 1, 1, 64)}, "(1, 1, 1, 64)"),
        ({"output_layer.bias": torch.full((12,), math.nan)}, "not finite"),
        ({"position_embedding": torch.zeros(168, 96)}, "also has 'position_embedding'"),
    ],
)
def test_other_weights_are_refused(tmp_path, capsys, changes, cause):
    file = their_file(tmp_path / "TMAE_PEMS08_2016.pt", **changes)
    assert cause in refusal(capsys, convert, file, "--data", "demo", "--out", tmp_path)


def test_no_code_in_a_file_is_run(tmp_path, capsys):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    file = tmp_path / "TMAE_PEMS08_2016.pt"
    torch.save({"model_state_dict": tensors("temporal"), "best_metrics": Touch()}, file)
    assert "never run" in refusal(capsys, convert, file, "--data", "demo", "--out", tmp_path)
    assert not (tmp_path / "touched").exists()
