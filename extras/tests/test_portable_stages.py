"""Both stages on the portable encoders, as `quick` and `cpu` run them."""

import csv
import shutil

import numpy as np
import pytest
import torch

import data
from extras.portable.forecaster import SHIPPED, load
from extras.tests.support import metrics, same_weights, stage1, stage2, weights
from pretrain import load_pretrained

BRIEF = ["--preset", "quick", "--epochs", "1", "--steps", "2"]
FEW_ROWS = ["--tokens", "640"]
SIZES = np.array([1e4, 1, 1, 1e-3], np.float32)


def readings():
    hourly = data.simulate(sensors=4, days=16).values[::12]
    return hourly * SIZES


def data_flags(folder, values):
    np.save(folder / "flow.npy", values)
    return ["--data", folder / "flow.npy", "--interval", "1h", "--out", folder / "run"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("portable")
    flags = data_flags(folder, readings())
    stage1(*flags, *BRIEF, *FEW_ROWS)
    stage2(*flags, *BRIEF)
    return folder / "run"


def log(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_stage_2_starts_from_the_encoders_forecast_and_ends_no_worse(trained):
    stage2("--score", trained / "spatial.pt", "--data", trained.parent / "flow.npy",
           "--interval", "1h", "--out", trained, "--name", "own")  # fmt: skip
    run = trained / "gwnet-temporal-spatial"
    start = float(log(run / "log.csv")[0]["val_mae"])
    assert start == pytest.approx(metrics(trained / "own")["val"]["mae"], rel=0.01)
    assert metrics(run)["val"]["mae"] <= start * (1 + 1e-6)


def test_each_sensor_is_forecast_at_its_own_size(trained):
    test = np.load(trained / "gwnet-temporal-spatial/test.npz")
    error = np.nanmean(abs(test["prediction"] - test["target"]), (0, 1))
    assert (error < 0.2 * np.nanmean(test["target"], (0, 1))).all()
    assert test["prediction"].min() >= 0


def test_the_spatial_encoder_holds_the_runs_temporal_one_which_is_computed_once(trained):
    temporal = weights(trained / "temporal.pt")
    spatial = weights(trained / "spatial.pt")
    assert all(weight.equal(spatial[name]) for name, weight in temporal.items())
    assert [path.name[:7] for path in (trained / "encoded").iterdir()] == ["spatial"]
    assert load(trained / "temporal.pt").spatial is None
    assert load_pretrained(trained / "spatial.pt").represent(readings()).shape[0] == 4


def test_training_moves_the_shipped_weights_and_reads_no_later_step(trained, tmp_path):
    values = readings()
    values[torch.load(trained / "temporal.pt")["task"]["train_steps"] :] *= -3
    stage1(*data_flags(tmp_path, values), *BRIEF, *FEW_ROWS, "--masks", "temporal")
    assert same_weights(trained / "temporal.last.pt", tmp_path / "run/temporal.last.pt")
    moved = weights(trained / "temporal.last.pt")["model.temporal.vote.weight"]
    assert 0 < (moved - weights(SHIPPED)["model.temporal.vote.weight"]).abs().max() < 0.02


def test_finetuning_reaches_the_encoders_and_a_large_network_has_no_graph(trained, tmp_path):
    shutil.copytree(trained, tmp_path / "run")
    flags = ["--finetune", "--graph-limit", "3", "--name", "tuned"]
    stage2("--out", tmp_path / "run", *BRIEF, *flags)
    last = weights(tmp_path / "run/tuned/last.pt")
    before = weights(trained / "spatial.pt")
    for name in ("model.temporal.vote.weight", "model.spatial.vote.weight"):
        assert not last[f"tuned.spatial.{name}"].equal(before[name])
    assert len(last["predictor.source"]) == 1


def test_a_long_horizon_a_given_period_and_another_kind_of_encoder(tmp_path, capsys):
    flags = [*data_flags(tmp_path, readings()), *BRIEF, "--horizon", "30"]
    stage1(*flags, *FEW_ROWS, "--masks", "spatial", "--period", "24", "120")
    assert "shipped temporal encoder" in capsys.readouterr().out
    assert weights(tmp_path / "run/spatial.pt")["model.profile.period"].tolist() == [24, 120]
    stage2(*flags, "--encoders", "spatial")
    assert len(metrics(tmp_path / "run/gwnet-spatial")["test"]["by_horizon"]) == 30

    stage1(*flags, *FEW_ROWS, "--masks", "temporal", "--preset", "small")  # the paper's
    stage2(*flags)
    runs = "spatial", "temporal-spatial"
    alone, joined = (log(tmp_path / f"run/gwnet-{name}/log.csv") for name in runs)
    assert joined[0]["val_mae"] == alone[0]["val_mae"]  # both start from the portable forecast
    assert "mlps.temporal.0.weight" in weights(tmp_path / "run/gwnet-temporal-spatial/best.pt")
