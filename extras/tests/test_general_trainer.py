"""The general trainer, on the paper's model: where it goes beyond the scripts, and where it agrees."""

import math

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
from extras.trainer.job import Job
from extras.trainer.machine import Machine, Run
from extras.trainer.stage1 import PaperEncoder, load_pretrained
from extras.trainer.stage2 import System
from model import AutoencoderConfig, MaskedAutoencoder
from test_all import CONFIG, CPU, NAME, TASK, both_axes, close, stopped_in_epoch

GENERAL = ["--memory", 1]  # a flag that only the general trainer has


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    stage1(*array_flags(folder), *TINY)
    stage2("--out", folder / "run", *PAPERS)
    return folder / "run"


def encoder_on_a_timeline(axis):
    """An encoder, a timeline, two windows, and their whole scaled histories."""
    cfg = PaperEncoder.Config(**vars(CONFIG), history=96)
    timeline = data.Timeline(data.simulate(6, days=4), CPU)
    timeline.values[850:870, 1] = math.nan
    whole = torch.stack([timeline.values[804:900], timeline.values[904:1000]])
    scaled = (whole - TASK.mean) / TASK.std
    return PaperEncoder(axis, cfg, TASK), timeline, torch.tensor([900, 1000]), scaled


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
    system = System(torch.load(run / "tuned/best.pt", weights_only=True), job.machine)
    scores = data.score(system.forecasts(job.timeline, job.test, "testing"))
    assert scores["mae"] == pytest.approx(metrics(run / "tuned")["test"]["mae"])


def test_the_cache_equals_encoding_anew_and_serves_no_encoder_that_needs_gradients(run):
    job = Job({"out": str(run), "dtype": "float32"})
    system = System(torch.load(run / NAME / "best.pt", weights_only=True), job.machine)
    fresh = system.batch(job.timeline, job.val[:5]).representations
    system.build_cache(job)
    close(system.batch(job.timeline, job.val[:5]).representations, fresh, rtol=2e-3, atol=2e-3)
    system.encoders["spatial"].requires_grad_()
    found = system.batch(job.timeline, job.val[:5]).representations
    assert found["spatial"].requires_grad and not found["temporal"].requires_grad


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


def logged(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:3]


@pytest.mark.parametrize("preset", ["small", "paper"])
def test_the_two_trainers_take_the_same_first_steps(tmp_path, preset):
    flags = [*array_flags(tmp_path, days=2), "--dtype", "float32", "--dropout", 0]
    for name, more in (("scripts", []), ("general", GENERAL)):
        both = [*flags, "--preset", preset, "--out", tmp_path / name, *more]
        stage1(*TINY, "--dim", 20, *both)
        stage2(*PAPERS, *SLIM, *both)
        assert ("harness" if more else "script") == torch.load(tmp_path / name / "spatial.pt")[
            "trainer"
        ]
    for log in ("temporal", "spatial", f"{NAME}/log"):
        for end in (".csv", ".steps.csv"):
            ours, theirs = (
                logged(tmp_path / name / (log + end)) for name in ("scripts", "general")
            )
            np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize(
    "flags, reason, reaches",
    [
        (GENERAL, "--memory", True),
        (["--masks", "mixed"], "the mixed encoder", True),
        (["--no-embeddings"], "--no-embeddings", False),
        (["--preset", "auto", "--mask-ratio", 0.5], "--preset cpu", False),
    ],
)
def test_a_run_that_is_handed_over_begins_and_ends_by_saying_so(
    tmp_path, capsys, flags, reason, reaches
):
    stage1(*array_flags(tmp_path, days=2), *TINY, "--masks", "temporal", *flags)
    before, after = capsys.readouterr().out.split("epoch 1:")
    for said in (before, after):
        assert f"note: {reason}" in said and "general trainer" in said
        assert ("model.py do NOT reach" in said) != reaches
        assert ("--preset small" in said) == (flags != GENERAL)


@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_the_general_trainer_can_finish_what_a_script_began(tmp_path, monkeypatch, optimizer):
    flags = [*array_flags(tmp_path, days=2), *TINY, "--dim", 20, "--masks", "temporal"]
    flags += ["--dtype", "float32", "--optimizer", optimizer]
    stage1(*flags, "--out", tmp_path / "unbroken")
    with stopped_in_epoch(2):
        stage1(*flags)
    stage1(*flags, "--resume", *GENERAL)
    close(
        *(weights(tmp_path / name / "temporal.last.pt") for name in ("run", "unbroken")),
        rtol=0,
        atol=1e-3,
    )


def test_resume_goes_to_the_trainer_that_began(tmp_path, capsys):
    flags = [*array_flags(tmp_path, days=2), "--encoders", "none"]
    for name, more in (("scripts", []), ("general", GENERAL)):
        with stopped_in_epoch(2):
            stage2(*flags, *PAPERS, *SLIM, "--name", name, *more)
        capsys.readouterr()
        stage2(*flags, "--name", name, "--resume")  # without --preset, a new run would be `cpu`
        assert ("general trainer" in capsys.readouterr().out) == bool(more)
        assert metrics(tmp_path / "run" / name)["config"]["preset"] == "small"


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


def test_borrowed_encoders_that_have_seen_the_test_steps_are_named(run, tmp_path, capsys):
    values = data.simulate(5, 4).values
    borrowing(run, tmp_path / "same", values)
    assert "has seen" not in capsys.readouterr().out
    borrowing(run, tmp_path / "early", values[:600, ::-2])  # all within the other's training steps
    assert "has seen readings of this data's validation or test" in capsys.readouterr().out


def test_borrowed_encoders_need_the_same_interval(run, tmp_path, capsys):
    flags = [*array_flags(tmp_path), "--pretrained", run]
    assert "every 300s, and this data has a step every 3600s" in refusal(
        capsys, stage2, *flags, "--interval", "1h"
    )
