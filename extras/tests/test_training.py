"""What goes through the two loops beside the paper's own run."""

import numpy as np
import pytest
import torch

import data
import forecast
from extras.tests.support import (
    PAPERS,
    SLIM,
    TINY,
    array_flags,
    metrics,
    refusal,
    stage1,
    stage2,
    weights,
)
from harness.checkpoints import load_checkpoint
from harness.run import Run
from model import AutoencoderConfig, MaskedAutoencoder
from pretrain import load_pretrained
from test_all import NAME, both_axes, close


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    stage1(*array_flags(folder), *TINY)
    stage2("--out", folder / "run", *PAPERS)
    return folder / "run"


def test_encoders_stay_frozen_unless_they_are_fine_tuned(run):
    assert not [name for name in weights(run / NAME / "best.pt") if "encoder" in name]
    caches = set(run.glob("encoded/*"))
    stage2("--out", run, *PAPERS, "--finetune", "--name", "tuned")
    tuned = weights(run / "tuned/best.pt")
    for mask in ("temporal", "spatial"):
        before = weights(run / f"{mask}.pt")["patch_embedding.weight"]
        assert not torch.equal(tuned[f"tuned.{mask}.patch_embedding.weight"], before)
    assert set(run.glob("encoded/*")) == caches

    saved = load_checkpoint(
        run / "tuned/best.pt", "forecaster"
    )  # it brings the tuned encoders back
    again = Run({}, saved)
    system = forecast.assemble(saved, again.machine)
    scores = data.score(forecast.forecast_pairs(system, again.timeline, again.test))
    assert scores["mae"] == pytest.approx(metrics(run / "tuned")["test"]["mae"])


@both_axes
def test_a_stored_encoder_represents_readings_in_their_own_units(run, axis):
    saved = torch.load(run / f"{axis}.pt", weights_only=True)
    cfg = AutoencoderConfig(dim=8, layers=1, heads=4, expand=2, amplify=saved["config"]["amplify"])
    mae = MaskedAutoencoder(axis, cfg).eval()
    mae.load_state_dict(saved["weights"])
    readings = data.simulate(5, 1).values
    scaled = (torch.tensor(readings[-96:]) - saved["task"]["mean"]) / saved["task"]["std"]
    found = load_pretrained(run / f"{axis}.pt").represent(readings)
    close(found, mae.represent(scaled[None])[0], rtol=1e-4, atol=1e-4)


def test_one_sensor_runs_with_the_temporal_encoder_alone(tmp_path, capsys):
    flags = array_flags(tmp_path, sensors=1)
    stage1(*flags, *TINY)
    stage2(*flags, *PAPERS)
    assert capsys.readouterr().out.count("the spatial encoder is left out") == 2
    assert metrics(tmp_path / "run/gwnet-temporal")["test"]["mae"] > 0


def test_patience_ends_a_run_that_is_stuck(tmp_path):
    flags = [
        *array_flags(tmp_path, days=1),
        "--preset",
        "paper",
        "--encoders",
        "none",
        "--steps",
        1,
    ]
    stage2(
        *flags, "--channels", 2, "--dilations", 11, "--lr", 0, "--patience", 2, "--name", "stuck"
    )
    assert len((tmp_path / "run/stuck/log.csv").read_text().splitlines()) == 1 + 3


# ---- Encoders from another run -------------------------------------------------------------------


def borrowing(run, folder, values, *more):
    folder.mkdir(exist_ok=True)
    flags = array_flags(folder, values, sensors=values.shape[1])
    stage2(*flags, "--pretrained", run, "--epochs", 1, "--steps", 3, *SLIM, *more)
    return folder / "run" / NAME


def test_encoders_serve_another_network_in_its_own_scale(run, tmp_path, capsys):
    values = data.simulate(3, 3, seed=5).values
    usual, tenfold = (
        borrowing(run, tmp_path / str(k), k * values, "--dtype", "float32") for k in (1, 8)
    )
    assert "has seen" not in capsys.readouterr().out
    assert metrics(tenfold)["val"]["mae"] == pytest.approx(
        8 * metrics(usual)["val"]["mae"], rel=0.01
    )
    assert metrics(usual)["config"]["preset"] == "small"
    assert metrics(usual)["stage1"]["temporal"]["config"]["data"] == str(run.parent / "flow.npy")
    recent = dict(data=tmp_path / "1/flow.npy", start_time="2024-01-01")
    assert np.isfinite(forecast.predict(usual / "best.pt", **recent).values).all()


def test_borrowed_encoders_need_the_same_interval(run, tmp_path, capsys):
    flags = [*array_flags(tmp_path), "--pretrained", run]
    assert "every 300s, and this data has a step every 3600s" in refusal(
        capsys, stage2, *flags, "--interval", "1h"
    )
