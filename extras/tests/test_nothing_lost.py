"""Stops, full disks, NaN, rival runs and bad checkpoints."""

import contextlib
import errno
import io
import itertools
import math
import shutil
from collections import namedtuple
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch

import data
import forecast
import harness.arguments
import harness.disk
import harness.messages
import harness.resuming
import model
import pretrain
from data import UserError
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
)

NAME = "gwnet-temporal-spatial"
RANDOM = ["--dropout", "0.2", "--layers", "1"]


def first(flags, *more):
    stage1(*flags, *TINY, *RANDOM, *more)


def second(flags, *more):
    stage2(*flags, *PAPERS, *SLIM, *RANDOM[:2], *more)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    flags = array_flags(folder, sensors=3, days=2)
    first(flags)
    second(flags)
    return folder / "run"


@pytest.fixture
def flags(tmp_path):
    return array_flags(tmp_path, sensors=3, days=2)


@pytest.fixture
def run(unbroken, tmp_path):
    return Path(shutil.copytree(unbroken, tmp_path / "run"))


def assert_same(run, unbroken):
    for file in (
        "temporal.pt",
        "temporal.last.pt",
        "spatial.pt",
        f"{NAME}/best.pt",
        f"{NAME}/last.pt",
    ):
        assert same_weights(run / file, unbroken / file), file
    assert all(
        metrics(run / NAME)[part] == metrics(unbroken / NAME)[part] for part in ("val", "test")
    )


def test_a_stop_before_any_write_resumes_to_the_same_bits(unbroken, flags, tmp_path, monkeypatch):
    """Each attempt is stopped at the first write that no earlier attempt was stopped at."""
    rename, stops = Path.replace, []

    def stop_once(source, target):
        log = torch.load(source, weights_only=True).get("log") if target.suffix == ".pt" else None
        place = (
            target.name.split("-")[0],  # a file of representations ends in a random name
            len(log or ()),
            source.read_text().count("\n") if target.suffix == ".csv" else 0,
        )
        if place not in stops:
            stops.append(place)
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", stop_once)
    for stage in (first, second):
        for _ in range(40):
            with contextlib.suppress(KeyboardInterrupt):
                stage(flags, "--resume")
                break
    assert len(stops) >= 20  # how many depends on which epochs were the best
    assert_same(tmp_path / "run", unbroken)


def test_ctrl_c_says_how_to_resume_and_an_unfinished_encoder_is_not_used(flags, capsys):
    with stopped_in_epoch(2):
        with pytest.raises(SystemExit) as stop:
            harness.messages.command(lambda: first(flags))
        raise KeyboardInterrupt
    assert stop.value.code == 130 and "--resume" in capsys.readouterr().err
    assert "unfinished" in refusal(capsys, second, flags, "--encoders", "temporal")


def test_resume_reports_a_finished_run_and_refuses_a_changed_one(run, flags, tmp_path, capsys):
    before = {path: path.stat().st_mtime_ns for path in run.rglob("[!.]*.*")}
    first(flags, "--resume", "--preset", "auto", "--dtype", "auto")
    second(flags, "--resume")
    assert "historical inertia" in capsys.readouterr().out
    assert "lr (was" in refusal(capsys, first, flags, "--resume", "--lr", 1)
    assert "preset (was small)" in refusal(capsys, first, flags, "--resume", "--preset", "paper")
    assert "seed (was 0)" in refusal(capsys, second, flags, "--resume", "--seed", 1)
    assert "graph" in refusal(capsys, second, flags, "--resume", "--graph", "none")
    said = refusal(capsys, first, flags, "--resume", "--missing", 40)
    assert "other data" in said and "the readings differ" in said
    assert before == {path: path.stat().st_mtime_ns for path in run.rglob("[!.]*.*")}


@pytest.mark.parametrize("name, was", [("window", None), ("masks", 2)])
def test_any_setting_of_a_users_predictor_is_a_change(unbroken, name, was):
    last = torch.load(unbroken / NAME / "last.pt", weights_only=True)
    last["config"][name] = was
    assert not harness.resuming.changes(last, {name: was})
    assert harness.resuming.changes(last, {name: 3}) == [f"--{name} (was {was})"]


def test_a_full_disk_leaves_the_last_checkpoint_whole(unbroken, run, flags, monkeypatch, capsys):
    def full(_, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", full)
    assert "the disk is full" in refusal(capsys, second, flags, "--overwrite")
    assert_same(run, unbroken)
    assert not list(run.rglob("*.tmp"))


def test_a_store_that_cannot_fit_is_refused_at_once(run, flags, monkeypatch, capsys):
    shutil.rmtree(run / "encoded")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    assert "1.0 kB are free" in refusal(capsys, second, flags, "--overwrite")
    assert (run / NAME / "metrics.json").exists() and not list(run.glob("encoded/*/*"))


def test_nan_stops_the_run_and_keeps_the_best(run, flags, monkeypatch):
    loss, steps = model.Predictor.loss, itertools.count()
    monkeypatch.setattr(
        model.Predictor, "loss", lambda *a: loss(*a) * (math.nan if next(steps) >= 3 else 1)
    )
    with pytest.raises(UserError, match="NaN in epoch 2"):
        second(flags, "--name", "nan")
    assert np.isfinite(
        forecast.predict(run / "nan/best.pt", data=flags[1], start_time="2024-01-01").values
    ).all()


def test_a_second_run_keeps_off_the_first_ones_files(run, flags, capsys):
    with harness.disk.claim(run / "spatial.pt"), harness.disk.claim(run / NAME / "best.pt"):
        assert "another run" in refusal(capsys, first, flags, "--overwrite")
        assert "another run" in refusal(capsys, second, flags, "--overwrite")
        second(flags, "--name", "beside")
    assert metrics(run / "beside")["val"] == metrics(run / NAME)["val"]


def test_bad_checkpoints(run, flags, capsys):
    best = run / NAME / "best.pt"
    whole, saved = best.read_bytes(), torch.load(best, weights_only=True)
    middle = whole.index(saved["weights"]["predictor.end.weight"].numpy().tobytes())
    for content, cause in [
        (whole[:-999], "damaged"),
        (whole[:middle] + b"flip" + whole[middle + 4 :], "damaged"),
        (b"", "damaged"),
        ({"state_dict": {}}, "no stdmae checkpoint"),
        ({"format": 1, "kind": "forecaster", "code": Path("x")}, "no stdmae checkpoint"),
        (saved | {"format": 4}, "upgrade"),
        ((run / "temporal.pt").read_bytes(), "encoder"),
    ]:
        best.write_bytes(content) if isinstance(content, bytes) else torch.save(content, best)
        assert cause in refusal(capsys, stage2, "--predict", best, "--data", flags[1])


def test_resume_keeps_the_runs_settings_when_the_preset_has_changed(
    unbroken, flags, tmp_path, monkeypatch
):
    with stopped_in_epoch(2):
        first(flags)
    monkeypatch.setitem(pretrain.RECIPES, "small", dict(expand=7, lr=1.0))
    stage1(*flags, "--resume")
    for file in ("temporal.last.pt", "spatial.last.pt"):  # the second had not begun
        assert same_weights(tmp_path / "run" / file, unbroken / file)


def test_what_a_checkpoint_holds(unbroken):
    """docs/reference.md lists these. Taking one away needs a new FORMAT, and a way to read the old."""
    encoder = torch.load(unbroken / "temporal.pt", weights_only=True)
    best, last = (
        torch.load(unbroken / NAME / name, weights_only=True) for name in ("best.pt", "last.pt")
    )
    always = {"format", "kind", "weights", "config", "data", "task", "preset", "seen", "code"}
    always |= {"accumulate", "machine"}
    assert set(encoder) == {*always, "masks"}
    assert set(best) == {*always, "ids", "zone", "encoders"} and best["format"] == 3
    assert set(last) == {*best, "optimizer", "scaler", "windows", "log", "losses", "finished"}
    assert best["encoders"]["temporal"]["config"] == encoder["config"]


def test_a_models_settings_and_the_trainings_have_no_name_in_common():
    """They share one dictionary in a checkpoint."""
    stage_1 = data.DataArgs, pretrain.PretrainArgs, pretrain.ModelArgs
    stage_2 = data.DataArgs, forecast.ForecastArgs, model.GWNet.Config
    for classes in (stage_1, stage_2):
        assert len(harness.arguments.names(*classes)) == sum(
            len(harness.arguments.names(cls)) for cls in classes
        )


@pytest.mark.parametrize("stage, name", [(first, "temporal.csv"), (second, f"{NAME}/log.csv")])
def test_a_log_never_replaces_the_readings(flags, tmp_path, capsys, stage, name):
    table = tmp_path / "run" / name
    table.parent.mkdir(parents=True)
    np.savetxt(table, np.nan_to_num(np.load(flags[1])), "%d", ",", header="a,b,c", comments="")
    readings = table.read_bytes()
    more = [
        "--data",
        table,
        "--overwrite",
        *(["--encoders", "none", "--name", NAME] if stage is second else []),
    ]
    assert "which it reads" in refusal(capsys, stage, flags, *more)
    assert table.read_bytes() == readings


@pytest.mark.parametrize("name", ["metrics.json", "test.npz", "log.csv", "log.steps.csv"])
def test_training_replaces_no_file_of_another_command(run, flags, capsys, name):
    (run / "scored").mkdir()
    (run / "scored" / name).write_text("someone's")
    for more in ([], ["--resume"]):
        assert f"{name} exists" in refusal(capsys, second, flags, "--name", "scored", *more)


def test_nor_another_programs_last_pt(run, flags, capsys):
    (run / "theirs").mkdir()
    torch.save({"epoch": 3}, run / "theirs/last.pt")
    assert "no stdmae checkpoint" in refusal(capsys, second, flags, "--name", "theirs")
    assert torch.load(run / "theirs/last.pt", weights_only=True) == {"epoch": 3}
    second(flags, "--name", "theirs", "--overwrite")


def test_a_file_is_no_folder_for_a_run(run, flags, capsys):
    notes = run / "notes"
    notes.write_text("someone's")
    assert f"{notes} is a file" in refusal(capsys, first, flags, "--out", notes / "new")
    assert f"{notes} is a file" in refusal(capsys, second, flags, "--name", "notes")
    assert notes.read_text() == "someone's"


def test_a_stop_between_two_overwritten_encoders_leaves_no_unlike_pair(run, flags, capsys):
    save = torch.save

    def stop_at_the_spatial_one(saved, file):
        if saved["config"]["masks"] == ("spatial",) and saved["weights"]:
            raise KeyboardInterrupt
        save(saved, file)

    with patch.object(torch, "save", stop_at_the_spatial_one), pytest.raises(KeyboardInterrupt):
        first(flags, "--overwrite", "--seed", 1)
    assert "spatial.pt is unfinished" in refusal(capsys, second, flags, "--overwrite")


def test_what_is_gone_or_misplaced_is_named(run, flags, capsys):
    shutil.copy(run / NAME / "best.pt", run / "spare.pt")
    (run / NAME / "metrics.json").write_text("")
    second(flags, "--resume")
    assert metrics(run / NAME)["test"]["mae"] > 0
    (run / NAME / "last.pt").unlink()
    assert "last.pt, which is gone" in refusal(capsys, second, flags, "--resume")
    shutil.copy(run / "temporal.pt", run / "spatial.pt")
    assert "holds a temporal encoder" in refusal(capsys, second, flags, "--overwrite")
    (run / "spatial.pt").unlink()
    assert "spatial.pt is gone" in refusal(capsys, first, flags, "--resume")
    saved = torch.load(run / "temporal.pt", weights_only=True)
    del saved["weights"]["mask_token"]
    torch.save(saved, run / "temporal.pt")
    assert "mask_token" in refusal(capsys, second, flags, "--encoders", "temporal")
    torch.save({"format": 2, "kind": "encoder"}, run / "temporal.pt")
    assert "damaged" in refusal(capsys, second, flags, "--encoders", "temporal")


def test_another_machines_precision_is_no_change(flags, tmp_path, monkeypatch, capsys):
    for native in (False, True):
        monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda n=native: n, False)
        first(flags, "--resume", "--overwrite")
        second(flags, "--resume", "--overwrite")
        assert ("epoch 1:" in capsys.readouterr().out) != native


def test_torchs_own_report_of_a_full_disk_is_one_and_no_other_error_is(tmp_path):
    class Full(io.RawIOBase):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(UserError, match="could not write"):
        harness.disk.write(tmp_path / "a.pt", lambda _: torch.save(torch.ones(9999), Full()))
    with pytest.raises(RuntimeError, match="shapes"):
        harness.disk.write(tmp_path / "a.pt", lambda _: torch.ones(2, 3) @ torch.ones(2, 3))
    assert not list(tmp_path.iterdir())
