"""--resume takes every setting from the run; and training on, --epochs 0 and --eval-only."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import forecast
import pretrain
from extras.tests.support import (
    PAPERS,
    SLIM,
    TINY,
    array_flags,
    metrics,
    refusal,
    same_weights,
    stage1,
    stage2,
    stopped_in_epoch,
    weights,
)
from harness.arguments import build
from model import MaskedAutoencoder

RUN = ["--out", "run"]
ALONE = [*PAPERS, *SLIM, "--encoders", "none"]
TEMPORAL = [*TINY, "--masks", "temporal"]


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return array_flags(tmp_path, sensors=3, days=1)


def load(path):
    return torch.load(Path("run", path), weights_only=True)


def files():
    return {path: path.read_bytes() for path in Path("run").rglob("[!.]*.*") if path.is_file()}


def test_a_bare_resume_takes_the_data_and_the_masks_even_with_overwrite(flags):
    stage1(*flags, *TEMPORAL, "--seed", 7)
    before = files()
    stage1(*RUN, "--resume", "--overwrite")
    assert files() == before


def test_stage_2_takes_its_own_data_flags_and_encoders(flags, capsys):
    stage1(*flags, *TEMPORAL, "--epochs", 1)
    own = [*PAPERS, *SLIM, "--encoders", "temporal", "--input-len", 11, "--horizon", 6]
    own += ["--accumulate", 2]
    stage2(*flags, *own, "--name", "unbroken")
    with stopped_in_epoch(2):
        stage2(*flags, *own)
    same_run = [*RUN, "--resume", "--encoders", "temporal"]
    assert "--input-len (was 11)" in refusal(capsys, stage2, *same_run, "--input-len", 12)
    assert "--horizon (was 6)" in refusal(capsys, stage2, *same_run, "--horizon", 9)
    stage2(*RUN, "--resume", "--name", "gwnet-temporal")
    assert same_weights("run/unbroken/last.pt", "run/gwnet-temporal/last.pt")


def test_of_several_stopped_runs_none_is_guessed(flags, capsys):
    for name in "ab":
        with stopped_in_epoch(2):
            stage2(*flags, *ALONE, "--name", name)
    assert "--name a or --name b" in refusal(capsys, stage2, *RUN, "--resume")
    stage2(*RUN, "--resume", "--name", "b")
    assert load("b/last.pt")["finished"] and not load("a/last.pt")["finished"]


def test_overwrite_replaces_no_run_that_the_command_does_not_name(flags):
    stage1(*flags, *TINY, "--epochs", 1, "--masks", "tsformer")
    with stopped_in_epoch(2):
        stage2(*flags, *ALONE)
    before = files()
    stage1(*flags, *TINY, "--epochs", 1, "--lr", 0.1, "--resume", "--overwrite")
    stage2(*flags, *PAPERS, *SLIM, "--epochs", 1, "--resume", "--overwrite")
    assert files().items() >= before.items()
    assert load("gwnet-temporal-spatial/last.pt")["finished"]


def test_data_that_has_moved_is_found_by_stage_2(flags):
    with stopped_in_epoch(2):
        stage1(*flags, *TEMPORAL)
    shutil.move("flow.npy", "moved.npy")
    stage1(*RUN, "--resume", "--data", "moved.npy")
    stage2(*RUN, *PAPERS, *SLIM, "--encoders", "temporal", "--epochs", 1)
    assert metrics(Path("run/gwnet-temporal"))["config"]["data"].endswith("moved.npy")


def test_more_epochs_train_a_finished_run_on(flags, capsys):
    steady = ["--no-anneal", "--epochs"]  # so that the shorter run is the start of the longer
    for stage, own, file in (stage1, TEMPORAL, "temporal.last.pt"), (stage2, ALONE, "x/last.pt"):
        own = own + ["--name", "x"] * (stage is stage2)
        stage(*flags, *own, *steady, 3, "--out", "longer")
        stage(*flags, *own, *steady, 2)
        assert "--epochs (was 2)" in refusal(capsys, stage, *flags, *own, *steady, 1, "--resume")
        stage(*flags, *own, *steady, 3, "--resume")
        assert "training on from epoch 2" in capsys.readouterr().out
        assert same_weights(Path("run", file), Path("longer", file))
    assert metrics(Path("run/x"))["test"] == metrics(Path("longer/x"))["test"]
    assert metrics(Path("run/x"))["config"]["epochs"] == 3


def test_epochs_0_stores_the_first_weights_for_stage_2(flags, capsys):
    stage1(*flags, *TEMPORAL, "--epochs", 0, "--seed", 3)
    torch.manual_seed(3)
    fresh = MaskedAutoencoder("temporal", build(pretrain.ModelArgs, load("temporal.pt")["config"]))
    torch.testing.assert_close(weights("run/temporal.pt"), fresh.state_dict(), rtol=0, atol=0)
    second = [*flags, *PAPERS, *SLIM, "--encoders", "temporal"]
    stage2(*second, "--epochs", 1)
    assert "temporal encoder: paper, preset small, untrained" in capsys.readouterr().out
    assert "--eval-only" in refusal(capsys, stage2, *second, "--epochs", 0, "--name", "x")


def test_eval_only_scores_best_pt_anew_and_replaces_nothing(flags, capsys):
    assert "finds no" in refusal(capsys, stage2, *flags, "--eval-only")
    stage1(*flags, *TEMPORAL, "--epochs", 1)
    stage2(*flags, *PAPERS, *SLIM, "--encoders", "temporal", "--horizon", 6)
    mae = metrics(Path("run/gwnet-temporal"))["test"]["mae"]
    for path in [*Path("run").glob("temporal*"), Path("run/gwnet-temporal/metrics.json")]:
        path.unlink()  # best.pt stands alone
    before = files()
    capsys.readouterr()
    assert "add --name gwnet-temporal" in refusal(capsys, stage2, *RUN, "--eval-only")
    scoring = [*RUN, "--eval-only", "--encoders", "temporal"]
    stage2(*scoring, "--lr", 1)
    said = capsys.readouterr().out
    assert re.search(rf"average +{mae:.2f}", said) and "--lr has no effect" in said
    assert files() == before
    assert "--split (was" in refusal(capsys, stage2, *scoring, "--split", "2:2:6")


@pytest.mark.parametrize("predictor", [SLIM, ["--model", "stid"]], ids=["gwnet", "stid"])
def test_load_best_gives_a_notebook_the_tested_forecasts(tmp_path, predictor):
    flags = array_flags(tmp_path, sensors=3, days=1)
    stage1(*flags, *TINY, "--epochs", 1)
    stage2(*flags, *PAPERS, *predictor, "--name", "x", "--dtype", "float32")
    model, batch_at = forecast.load_best(tmp_path / "run/x/best.pt")
    tested = np.load(tmp_path / "run/x/test.npz")["prediction"][-2:]
    np.testing.assert_allclose(model(batch_at([275, 276])).detach(), tested, rtol=1e-4)
