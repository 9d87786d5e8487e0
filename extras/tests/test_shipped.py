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
from test_all import NAME

each_encoder = pytest.mark.parametrize("name", ["temporal", "spatial"])


@each_encoder
def test_it_is_small_and_names_no_folder_of_ours(name):
    path = SHIPPED / "PEMS08" / f"{name}.pt"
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


def test_stage_2_takes_them_by_name_for_another_network(tmp_path):
    flags = array_flags(tmp_path, sensors=2, days=1)
    stage2(*flags, *SLIM, "--pretrained", "PEMS08", "--epochs", 1, "--batch", 8, "--stride", 8)
    found = metrics(tmp_path / "run" / NAME)
    assert found["config"]["pretrained"] == "PEMS08"
    assert found["stage1"]["temporal"]["config"]["tokens"] == 16384


@needs_real_data
def test_they_are_refused_under_a_split_that_scores_what_they_saw(tmp_path, capsys):
    flags = "--data", "PEMS08", "--data-dir", REAL, "--out", tmp_path, "--pretrained", "PEMS08"
    assert "has seen steps that are scored" in refusal(capsys, stage2, *flags, "--split", "4:3:3")
