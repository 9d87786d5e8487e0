"""The paper's encoders that come with the project."""

import re

import pytest
import torch

import data
import pretrain
from extras.tests.support import (
    REAL,
    SLIM,
    array_flags,
    metrics,
    needs_real_data,
    refusal,
    stage2,
)
from harness.checkpoints import FORMAT, SHIPPED
from harness.run import Run
from test_all import NAME

each_benchmark = pytest.mark.parametrize("benchmark", ["PEMS08", "METR-LA"])
each_encoder = pytest.mark.parametrize("name", ["temporal", "spatial"])


@each_benchmark
@each_encoder
def test_it_is_small_and_names_no_folder_of_ours(benchmark, name):
    path = SHIPPED / benchmark / f"{name}.pt"
    saved = torch.load(path, weights_only=True)
    del saved["weights"]
    assert path.stat().st_size < 2.5e6 and saved["format"] <= FORMAT
    assert not re.search(r"/\w", repr(saved))


@each_encoder
def test_it_restores_a_network_that_it_never_saw(name):
    encoder = pretrain.load_pretrained(f"PEMS08/{name}.pt").encoder
    readings = torch.from_numpy(data.simulate(12, 7).values)
    history = encoder.scaled(readings[None])
    torch.manual_seed(0)
    with torch.no_grad():
        restored, hidden = encoder.restore(history)
    error = (restored - history)[hidden].abs().nanmean()
    assert error < 0.8 * history[hidden].abs().nanmean()  # which is that of guessing the mean


@pytest.mark.skipif(
    not all((REAL / "METR-LA" / file).exists() for file in data.TABLES["METR-LA"]),
    reason="METR-LA's two files are absent: set STDMAE_TEST_DATA",
)
@pytest.mark.parametrize(("name", "mae"), [("temporal", 2.82), ("spatial", 3.07)])
def test_those_of_metr_la_restore_it_as_the_manual_says(name, mae, monkeypatch):
    monkeypatch.setattr(pretrain, "VALIDATION_BATCHES", 64)
    run = Run({"data": "METR-LA", "data_dir": str(REAL), "device": "cpu"})
    with torch.no_grad():
        scores = pretrain.load_pretrained(f"METR-LA/{name}.pt").encoder.validate(
            run.timeline, run.val
        )
    assert scores["val_mae"] == pytest.approx(mae, abs=0.02)


@each_benchmark
def test_stage_2_takes_them_by_name_for_another_network(tmp_path, benchmark):
    flags = array_flags(tmp_path, sensors=2, days=1)
    stage2(*flags, *SLIM, "--pretrained", benchmark, "--epochs", 1, "--batch", 8, "--stride", 8)
    found = metrics(tmp_path / "run" / NAME)
    assert found["config"]["pretrained"] == benchmark
    assert found["stage1"]["temporal"]["config"]["tokens"] == 16384


@needs_real_data
def test_they_are_refused_under_a_split_that_scores_what_they_saw(tmp_path, capsys):
    flags = "--data", "PEMS08", "--data-dir", REAL, "--out", tmp_path, "--pretrained", "PEMS08"
    assert "has seen steps that are scored" in refusal(capsys, stage2, *flags, "--split", "4:3:3")
