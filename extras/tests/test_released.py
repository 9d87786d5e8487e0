"""The two promises: what was released keeps working, and what it stored keeps opening."""

import importlib
import inspect
import json
import re
import shutil
from dataclasses import asdict
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import torch

import data
import forecast
import model
import pretrain
from extras.tests.support import OLD_TORCH, help_flags, metrics, refusal, stage1, stage2, weights

STORED = Path(__file__).with_name("format1")
NAME = "gwnet-temporal-spatial"
HERE = ["--device", "cpu", "--dtype", "float32"]
EXPECTED = np.load(STORED / "forecasts.npz")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def broken_by(line):
    """What is wrong with a released name, or nothing."""
    module, path, listed = re.fullmatch(r"(.+):([\w.]+)(?:\((.*)\))?", line).groups()
    try:
        thing = reduce(getattr, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return "is gone"
    if listed is None:
        return ""
    old = [name for name in listed.split(", ") if name and name[0] != "*"]
    required = [name for name in old if not name.endswith("=")]
    signature = inspect.signature(thing)
    try:
        signature.bind(*required)
        by_place = signature.bind(*(name.rstrip("=") for name in old)).arguments
    except TypeError as error:
        return str(error)
    moved = [name for name, value in by_place.items() if name != value]
    return f"has other arguments: {moved}" if moved else ""


def test_every_released_name_takes_its_old_arguments():
    lines = (STORED / "names.txt").read_text().splitlines()
    assert len(lines) > 400 and not {line: broken_by(line) for line in lines if broken_by(line)}


def test_that_check_sees_a_break():
    for line in (
        "model:gone",
        "model:masked_mae(target, prediction)",
        "model:masked_mae(prediction)",
    ):
        assert broken_by(line)
    assert not hasattr(model, "load") and not hasattr(pretrain, "no_such_name")


def test_a_star_import_brings_the_moved_names():
    for module, name in [("model", "Autoencoder"), ("data", "load"), ("pretrain", "Training")]:
        exec(f"from {module} import *", found := {})
        assert name in found


@pytest.mark.parametrize("name, flags", json.loads((STORED / "flags.json").read_text()).items())
def test_every_released_flag_is_there(name, flags):
    now = help_flags(stage1) if name == "pretrain" else help_flags(stage2, "--model", name)
    assert set(flags.split()) <= set(now)


@pytest.mark.parametrize("folder", EXPECTED.files)
def test_a_stored_model_forecasts_the_same(stored, folder):
    recent = dict(data="readings.npy", start_time="2024-01-01", dtype="float32")
    result = forecast.predict(f"{folder}/best.pt", **recent)
    # These sensors never read below 0, so a forecast below it was a wrong result.
    np.testing.assert_allclose(result.values, EXPECTED[folder].clip(0), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("preset", ["quick", "paper"])
def test_stored_encoders_serve_a_new_stage_2(stored, preset):
    for model_name, new in (("gwnet", "small"), ("gwnet", "quick"), ("stid", "cpu")):
        brief = ["--epochs", 1, "--steps", 2, "--name", new]
        stage2("--out", preset, "--preset", new, "--model", model_name, *brief)
        assert np.isfinite(metrics(Path(preset, new))["test"]["mae"])
    found = pretrain.load_pretrained(f"{preset}/temporal.pt").represent(np.load("readings.npy"))
    assert found.shape == (3, 8) and found.isfinite().all()


@pytest.mark.parametrize("preset", ["quick", "paper"])
def test_stopped_runs_resume_to_what_the_release_reached(stored, preset):
    """No flag names the sizes or the schedule: they come from the stored run."""
    stage1("--out", f"{preset}-stopped", "--masks", "temporal", "--resume", *HERE)
    reached, wanted = (weights(f"{run}/temporal.last.pt") for run in (f"{preset}-stopped", preset))
    torch.testing.assert_close(reached, wanted, rtol=0, atol=2e-3)
    stage2("--out", preset, "--name", "stopped", "--preset", preset, "--resume", *HERE)
    reached, wanted = (metrics(Path(preset, name))["test"]["mae"] for name in ("stopped", NAME))
    assert reached == pytest.approx(wanted, rel=1e-4)


def test_a_finished_run_is_reported_and_left_alone(stored, capsys):
    before = {path: path.read_bytes() for path in Path("quick").rglob("[!.]*.*")}
    stage1("--out", "quick", "--resume", *HERE)
    stage2("--out", "quick", "--resume", *HERE)
    assert f"{metrics(Path('quick', NAME))['test']['mae']:.2f}" in capsys.readouterr().out
    assert "dim (was 8)" in refusal(
        capsys, stage1, "--out", "quick", "--resume", "--dim", 16, *HERE
    )
    assert before == {path: path.read_bytes() for path in Path("quick").rglob("[!.]*.*")}


@pytest.mark.skipif(OLD_TORCH, reason="a seed repeats a run only on the same version of torch")
def test_a_released_flag_trains_what_the_release_did(stored, capsys):
    flags = "--data readings.npy --graph road.npy --interval 1h --start-time 2024-01-01"
    sizes = "--dim 8 --layers 1 --heads 2 --expand 3"
    slim = "--channels 2 --dilations 6 5 --skip-width 20 --end-width 20 --mlp-width 4"
    brief = ["--out", "new", "--preset", "quick", "--epochs", 2, "--steps", 3, *HERE]
    stage1(*flags.split(), *sizes.split(), *brief, "--by-day")
    assert "selects the released" in capsys.readouterr().out
    stage2(*slim.split(), *brief)
    reached, wanted = (metrics(Path(run, NAME))["test"]["mae"] for run in ("new", "quick"))
    assert reached == pytest.approx(wanted, rel=1e-3)


def test_a_program_that_builds_its_own_run_from_released_parts(stored):
    setup = pretrain.Setup(dict(out="quick", preset="quick", device="cpu", dtype="float32"))
    task = setup.task(len(setup.train))
    cfg = pretrain.fit_history(model.EncoderConfig(dim=8, layers=1), 0, task, "")
    encoder = model.Autoencoder("temporal", cfg, task)
    files = [Path(name) for name in ("a.pt", "a.last.pt", "a.csv")]
    header = dict(kind="encoder", config=asdict(cfg), task=asdict(task))
    training = pretrain.Training(encoder, pretrain.Schedule(3, 20, lr=1e-2), setup, header, files)
    pretrain.train(encoder, pretrain.Pretraining(), setup, training)
    assert training.finished() and training.log[-1]["val_mae"] < training.log[0]["val_mae"]

    saved = pretrain.load_checkpoint(Path("quick", NAME, "best.pt"), "forecaster")
    system = forecast.System(saved, setup.machine)
    system.build_cache(setup)
    scores = data.score(system.forecasts(setup.timeline, setup.test, "testing"))
    assert scores["mae"] == pytest.approx(metrics(Path("quick", NAME))["test"]["mae"], rel=1e-4)
    files = [Path(name) for name in ("b.pt", "b.last.pt", "b.csv")]
    training = pretrain.Training(system.model, pretrain.Schedule(1, 20), setup, saved, files)
    forecast.train(system, setup, training)
    assert training.best()["val_mae"] < metrics(Path("quick", NAME))["val"]["mae"]
