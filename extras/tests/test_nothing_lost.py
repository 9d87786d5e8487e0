"""Stops, full disks, NaN, rival runs and bad checkpoints."""

import contextlib
import errno
import math
import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import torch

import forecast
import model
import pretrain
from extras.tests.support import (
    PAPERS,
    ROOT,
    TINY,
    array_flags,
    metrics,
    python,
    refusal,
    same_weights,
    stage1,
    stage2,
)
from harness.console import UserError
from harness.record import Record

NAME = "gwnet-temporal-spatial"
RANDOM = ["--dropout", "0.2", "--layers", "1"]


def first(flags, *more):
    stage1(*flags, *TINY, *RANDOM, *more)


def second(flags, *more):
    stage2(*flags, *PAPERS, *RANDOM[:2], *more)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    flags = array_flags(folder := tmp_path_factory.mktemp("unbroken"), sensors=3, days=2)
    first(flags)
    second(flags)
    return folder / "run"


@pytest.fixture
def flags(tmp_path):
    return array_flags(tmp_path, sensors=3, days=2)


@pytest.fixture
def run(unbroken, tmp_path):
    return Path(shutil.copytree(unbroken, tmp_path / "run"))


def interrupt_at(step):
    def add(record, loss):
        if record.done == step:
            raise KeyboardInterrupt

    return add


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
            target.name,
            len(log or ()),
            source.read_text().count("\n") if target.suffix == ".csv" else 0,
        )
        if place not in stops:
            stops.append(place)
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", stop_once)
    for stage in (first, second):
        for _ in range(30):
            with contextlib.suppress(KeyboardInterrupt):
                stage(flags, "--resume")
                break
    assert len(stops) >= 20  # how many depends on which epochs were the best
    assert_same(tmp_path / "run", unbroken)


def test_a_kill_while_the_cache_is_half_built(unbroken, run, flags):
    shutil.rmtree(run / "cache")
    shutil.rmtree(run / NAME)
    kill = "import os, forecast, harness.cache as cache\n"
    kill += "cache.dump = lambda _, file: (file.write(b'half'), file.flush(), os._exit(9))\nforecast.main()"
    assert python("-c", kill, *flags, *PAPERS, *RANDOM[:2], cwd=ROOT, check=False).returncode == 9
    assert [path.read_bytes() for path in run.glob("cache/.*.tmp")] == [b"half"]
    second(flags, "--resume")
    assert_same(run, unbroken)
    assert not list(run.glob("cache/.*.tmp"))


def test_ctrl_c_says_how_to_resume_and_an_unfinished_encoder_is_not_used(
    flags, monkeypatch, capsys
):
    monkeypatch.setattr(Record, "add", interrupt_at(4))
    with pytest.raises(SystemExit) as stop:
        pretrain.command(lambda: first(flags))
    assert stop.value.code == 130 and "--resume" in capsys.readouterr().err
    assert "unfinished" in refusal(capsys, second, flags, "--encoders", "temporal")


def test_resume_reports_a_finished_run_and_refuses_a_changed_one(run, flags, tmp_path, capsys):
    before = {path: path.stat().st_mtime_ns for path in run.rglob("[!.]*.*")}
    first(flags, "--resume")
    second(flags, "--resume")
    assert "historical inertia" in capsys.readouterr().out
    assert "lr (was" in refusal(capsys, first, flags, "--resume", "--lr", 1)
    assert "preset (was small)" in refusal(capsys, first, flags, "--resume", "--preset", "paper")
    assert "seed (was 0)" in refusal(capsys, second, flags, "--resume", "--seed", 1)
    assert "graph" in refusal(capsys, second, flags, "--resume", "--graph", "none")
    assert "other data" in refusal(capsys, first, flags, "--resume", "--missing", 40)
    assert before == {path: path.stat().st_mtime_ns for path in run.rglob("[!.]*.*")}


def test_the_cache_is_reused_and_cannot_go_stale(run, flags):
    caches = {path: path.stat().st_mtime_ns for path in run.glob("cache/*.raw")}
    second(flags, "--name", "again")
    assert len(caches) == 2 and caches == {
        path: path.stat().st_mtime_ns for path in run.glob("cache/*.raw")
    }
    first(flags, "--overwrite", "--masks", "temporal", "--seed", 1)
    second(flags, "--overwrite")
    assert (
        len(list(run.glob("cache/*.raw"))) == 3
        and metrics(run / NAME)["val"] != metrics(run / "again")["val"]
    )


def test_a_full_disk_leaves_the_last_checkpoint_whole(unbroken, run, flags, monkeypatch, capsys):
    def full(_, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", full)
    assert "No space left" in refusal(capsys, second, flags, "--overwrite")
    assert_same(run, unbroken)
    assert not list(run.rglob("*.tmp"))


def test_a_cache_that_cannot_fit_is_refused_at_once(run, flags, monkeypatch, capsys):
    shutil.rmtree(run / "cache")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    assert "GB are free" in refusal(capsys, second, flags, "--overwrite")
    assert (run / NAME / "metrics.json").exists() and not list(run.glob("cache/*.raw"))


def test_nan_stops_the_run_and_keeps_the_best(run, flags, monkeypatch):
    loss = model.Predictor.loss
    monkeypatch.setattr(
        model.Predictor, "loss", lambda *a: loss(*a) * (math.nan if a[-1].epoch == 2 else 1)
    )
    with pytest.raises(UserError, match="NaN in epoch 2"):
        second(flags, "--name", "nan")
    assert np.isfinite(
        forecast.predict(run / "nan/best.pt", data=flags[1], start_time="2024-01-01").values
    ).all()


def test_a_second_run_keeps_off_the_first_ones_files(run, flags, capsys):
    with pretrain.lock(run / "spatial.pt"), pretrain.lock(run / NAME / "best.pt"):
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
        (saved | {"format": 3}, "upgrade"),
        ((run / "temporal.pt").read_bytes(), "encoder"),
    ]:
        best.write_bytes(content) if isinstance(content, bytes) else torch.save(content, best)
        assert cause in refusal(capsys, stage2, "--predict", best, "--data", flags[1])


def test_resume_keeps_the_runs_settings_when_the_preset_has_changed(
    unbroken, flags, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Record, "add", interrupt_at(4))
        first(flags)
    monkeypatch.setitem(pretrain.PaperEncoder.presets, "small", dict(expand=7, lr=1.0))
    stage1(*flags, "--resume", "--masks", "temporal")
    assert same_weights(tmp_path / "run/temporal.last.pt", unbroken / "temporal.last.pt")


def test_what_a_checkpoint_holds(unbroken):
    """docs/runs.md lists these. Taking one away needs a new FORMAT, and a way to read the old."""
    encoder = torch.load(unbroken / "temporal.pt", weights_only=True)
    best, last = (
        torch.load(unbroken / NAME / name, weights_only=True) for name in ("best.pt", "last.pt")
    )
    assert set(encoder) == {"format", "kind", "weights", "config", "data", "task", "preset"}
    assert set(best) == {*encoder, "ids", "zone", "encoders"} and best["format"] == 2
    assert set(last) == {*best, "states", "log", "finished"}
    assert best["encoders"]["temporal"]["config"] == encoder["config"]
