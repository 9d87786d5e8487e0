"""The second promise: what a release stored still opens, forecasts the same, and resumes."""

from pathlib import Path

import numpy as np
import pytest
import torch

import forecast
import pretrain
from extras import compare
from extras.tests.releases import DATA, FOLDERS, HERE, NAME, RUNS
from extras.tests.support import (
    OLD_TORCH,
    assert_trained_alike,
    metrics,
    refusal,
    stage1,
    stage2,
    weights,
)

pytestmark = pytest.mark.usefixtures("stored")
EXPECTED = {release: np.load(folder / "forecasts.npz") for release, folder in FOLDERS.items()}
MODELS = [(release, folder) for release, forecasts in EXPECTED.items() for folder in forecasts]
PORTABLE = [("5efd167", "quick"), ("cd9174c", "quick")]  # their weights are rounded: see make.py
REDRAWN = [("46a868d", "paper"), ("5efd167", "paper")]  # they drew whole windows in another order


@pytest.fixture(autouse=True)
def as_many_batches_as_the_release(release, monkeypatch):
    if release == "0050d7a":  # its stored scores are from all of them
        monkeypatch.setattr(pretrain, "VALIDATION_BATCHES", 64)


def files_of(run):
    return {path: path.read_bytes() for path in Path(run).rglob("[!.]*.*")}


def assert_same_encoder(release, preset, run, mask, scores=("epoch", "train_loss", "val_mae")):
    """That of a resumed run, and that of the release's finished one."""
    files = [f"{folder}/{mask}.last.pt" for folder in (run, preset)]
    reached, wanted = (torch.load(file, weights_only=True)["log"] for file in files)
    if (release, preset) in REDRAWN:
        assert reached[0]["val_mae"] == wanted[0]["val_mae"]
        assert len(reached) == len(wanted) and np.isfinite(reached[-1]["val_mae"])
        return torch.testing.assert_close(*map(weights, files), rtol=0, atol=0.01)
    if (release, preset) == ("5efd167", "small"):  # it was validated on other batches
        scores = "epoch", "train_loss"
    for score in scores:
        expected = pytest.approx([row[score] for row in wanted], rel=1e-3, nan_ok=True)
        assert [row[score] for row in reached] == expected
    if (release, preset) not in PORTABLE:
        assert_trained_alike(*files)


def assert_same_result(run, resumed, finished):
    reached, wanted = (metrics(Path(run, name))["test"]["mae"] for name in (resumed, finished))
    assert reached == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("release, folder", MODELS)
def test_a_stored_model_forecasts_the_same(release, folder):
    recent = dict(data="readings.npy", start_time="2024-01-01", dtype="float32")
    result = forecast.predict(f"{folder}/best.pt", **recent, model="net.py:Net")
    # These sensors never read below 0, so a forecast below it was a wrong result.
    expected = EXPECTED[release][folder].clip(0)
    np.testing.assert_allclose(result.values, expected, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("release, preset", RUNS)
def test_stored_encoders_serve_a_new_stage_2(release, preset):
    for model_name, new in (("gwnet", "small"), ("gwnet", "quick"), ("stid", "cpu")):
        brief = ["--epochs", 1, "--steps", 2, "--name", new]
        stage2("--out", preset, "--preset", new, "--model", model_name, *brief)
        assert np.isfinite(metrics(Path(preset, new))["test"]["mae"])
    found = pretrain.load_pretrained(f"{preset}/temporal.pt").represent(np.load("readings.npy"))
    assert len(found) == 3 and found.isfinite().all()
    assert found.shape == (3, 8) or (release, preset) in PORTABLE


@pytest.mark.parametrize("release, preset", RUNS)
def test_stopped_runs_resume_to_what_the_release_reached(release, preset):
    """No flag names the sizes or the schedule: they come from the stored run."""
    mask = "temporal" if release == "46a868d" else "spatial"  # the one that was stopped
    stage1("--out", f"{preset}-stopped", "--masks", mask, "--resume", *HERE)
    assert_same_encoder(release, preset, f"{preset}-stopped", mask)
    stage2("--out", preset, "--name", "stopped", "--preset", preset, "--resume", *HERE)
    assert_same_result(preset, "stopped", NAME)


@pytest.mark.parametrize("release, preset", [run for run in RUNS if run[0] != "46a868d"])
def test_a_run_that_was_stopped_before_its_second_encoder_began(release, preset):
    """The same command with --resume, as the message at the stop advised."""
    sizes = "--dim 8 --layers 1 --heads 2 --expand 3 --dropout 0 --history 48"
    if preset == "quick":
        sizes = "--tokens 256"
    run = f"{preset}-early"
    flags = f"{DATA} {sizes} --epochs 2 --steps 3 --out {run} --preset {preset}"
    stage1(*flags.split(), *HERE, "--resume")
    assert_same_encoder(release, preset, run, "temporal")

    spatial = (torch.load(f"{folder}/spatial.pt", weights_only=True) for folder in (run, preset))
    reached, wanted = (saved["config"] for saved in spatial)
    if release in ("0050d7a", "cd9174c"):  # they had stored its settings
        assert {name: reached.get(name) for name in wanted} == wanted
    assert all(reached.get(name) == wanted.get(name) for name in ("family", "dim", "epochs"))
    # Other weights would start it: those that are shipped today, or another torch's random ones.
    if preset != "quick" and release != "5efd167" and not OLD_TORCH:
        assert_same_encoder(release, preset, run, "spatial")


@pytest.mark.parametrize(
    "release, preset, name, flags",
    [
        ("5efd167", "paper", "finetuned", "--finetune"),
        ("0050d7a", "paper", "finetuned", "--finetune"),
        ("5efd167", "quick", "staeformer", "--model staeformer --encoders none"),
        ("cd9174c", "small", "finetuned", ""),
        ("cd9174c", "small", "tables", ""),
        ("cd9174c", "small", "own", "--model net.py:Net --stride 3"),
    ],
)
def test_other_stopped_forecasters_resume(preset, name, flags):
    stopped = ["--name", f"{name}-stopped", *flags.split()]
    stage2("--out", preset, "--preset", preset, *stopped, "--resume", *HERE)
    assert_same_result(preset, f"{name}-stopped", name)


@pytest.mark.parametrize("release, preset", RUNS)
def test_a_finished_run_is_reported_and_left_alone(release, preset, capsys):
    before = files_of(preset)
    stage1("--out", preset, "--resume", *HERE)
    stage2("--out", preset, "--resume", *HERE)
    assert f"{metrics(Path(preset, NAME))['test']['mae']:.2f}" in capsys.readouterr().out

    other, was = "--steps", "steps (was 3)"
    if (release, preset) not in PORTABLE:
        other, was = "--dim", "dim (was 8)"
    assert was in refusal(capsys, stage1, "--out", preset, "--resume", other, 16, *HERE)
    assert "--overwrite" in refusal(capsys, stage2, "--out", preset, *HERE)
    assert before == files_of(preset)


@pytest.mark.parametrize("release", ["5efd167"])
def test_a_flag_that_a_stored_run_never_had_is_a_change(capsys):
    stopped = ["--out", "small", "--name", "stopped", "--resume", *HERE]
    assert "stride (was 1)" in refusal(capsys, stage2, *stopped, "--stride", 2)


@pytest.mark.parametrize("release", ["5efd167"])
def test_a_stored_score_is_reported_and_left_alone(capsys):
    before = files_of("small")
    scoring = ["--score", f"small/{NAME}/best.pt", "--out", "small", "--level", 80, *HERE]
    stage2(*scoring, "--name", "scored", "--resume")
    assert f"{metrics(Path('small/scored'))['test']['mae']:.2f}" in capsys.readouterr().out
    assert before == files_of("small")
    stage2(*scoring, "--name", "again")
    assert_same_result("small", "again", "scored")


@pytest.mark.parametrize("release", ["cd9174c"])
def test_a_stopped_predictor_keeps_its_two_optimisers_and_its_windows():
    stage2("--out", "small", "--name", "stid-stopped", "--resume", *HERE)
    last = torch.load("small/stid-stopped/last.pt", weights_only=True)
    assert last["format"] == 3 and last["finished"]
    assert last["windows"]["train"].tolist() == list(range(12, 12 + 217, 2))
    states = last["optimizer"]["state"].values()
    assert {int(state["step"]) for state in states if "exp_avg" in state} == {6}
    assert_same_result("small", "stid-stopped", "stid")


@pytest.mark.parametrize("release", ["cd9174c"])
def test_stopped_variants_resume():
    stage1("--out", "variants-stopped", "--resume", *HERE)
    for mask in ("mixed", "tsformer"):
        assert_same_encoder("cd9174c", "variants", "variants-stopped", mask)


@pytest.mark.parametrize("release, preset", RUNS)
def test_a_stored_run_is_scored_anew_and_compared(preset, capsys):
    mae = metrics(Path(preset, NAME))["test"]["mae"]
    stage2("--out", preset, "--eval-only", *HERE)
    assert float(capsys.readouterr().out.split("average")[1].split()[0]) == pytest.approx(mae, 1e-3)
    compare.main([preset])
    assert f"| {mae:.2f} |" in capsys.readouterr().out


@pytest.mark.parametrize("release", ["cd9174c"])
def test_a_stored_model_is_not_scored_on_a_copy_of_its_training_steps(capsys):
    np.save("first.npy", np.load("readings.npy")[:200])
    scoring = ["--score", f"small/{NAME}/best.pt", "--data", "first.npy", "--out", "new"]
    assert "has seen" in refusal(capsys, stage2, *scoring, "--start-time", "2024-01-01")
