"""The representations that forecast.py keeps in RUN/encoded/."""

import os
import shutil
from collections import namedtuple
from unittest import mock

import numpy as np
import pytest

import forecast
from extras.tests.support import PAPERS, SLIM, TINY, array_flags, metrics, refusal, stage1, stage2
from harness import store

SECOND = [*PAPERS, *SLIM, "--encoders", "temporal", "--stride", 5]
WINDOWS = 65 + 111 + 110  # every fifth of training, validation and the test


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    stage1(*array_flags(folder, sensors=3, days=2), *TINY, "--masks", "temporal")
    stage2("--out", folder / "run", *SECOND, "--name", "first")
    return folder / "run"


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.fixture
def encoded(monkeypatch):
    """A function that tells how many windows have been encoded for the store."""
    counts = []
    fill = store.Store.fill

    def counting(self, pieces, encode, axis):
        fill(self, pieces, lambda now: counts.append(len(now)) or encode(now), axis)

    monkeypatch.setattr(store.Store, "fill", counting)
    return lambda: sum(counts)


def again(run, *flags):
    stage2("--out", run, *SECOND, "--name", "again", *flags)
    return metrics(run / "again")["test"]


def test_a_second_stage_2_encodes_only_the_windows_that_are_new(run, encoded):
    again(run, "--stride", 1, "--seed", 1)
    assert encoded() == 321 - 65


def test_another_predictor_shares_the_store_and_gets_what_encoding_anew_gives(run, encoded):
    stid = ["--out", run, *PAPERS, "--encoders", "temporal", "--model", "stid", "--stride", 5]
    stage2(*stid, "--name", "stored")
    assert encoded() == 0
    with mock.patch.object(forecast, "encode"):
        stage2(*stid, "--name", "anew")
    stored, anew = (metrics(run / name)["test"]["mae"] for name in ("stored", "anew"))
    assert stored == pytest.approx(anew, rel=1e-3)


def test_a_stop_loses_only_the_piece_in_hand(run, encoded, monkeypatch):
    shutil.rmtree(run / "encoded")
    monkeypatch.setattr(store, "FILE_BYTES", 20 * 3 * 8 * 2)  # 20 windows

    def stop_after_two(items, label):
        yield from items[:2]
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store, "progress", stop_after_two)
        again(run)
    (folder,) = (run / "encoded").iterdir()
    leftover = folder / ".half.tmp"  # as a kill leaves it
    leftover.touch()
    os.utime(leftover, (0, 0))
    assert again(run, "--resume")["mae"] == pytest.approx(metrics(run / "first")["test"]["mae"])
    assert encoded() == WINDOWS and not leftover.exists()


def test_what_memory_cannot_hold_is_read_from_the_disk(run, monkeypatch):
    monkeypatch.setattr(store, "HELD_BYTES", 0)
    sizes = []
    read = store.Store.read
    monkeypatch.setattr(
        store.Store, "read", lambda self, at: sizes.append(len(at)) or read(self, at)
    )
    assert again(run) == metrics(run / "first")["test"]
    assert sizes.count(8) == 6


@pytest.mark.parametrize("flags", [["--seed", 1], ["--epochs", 0], ["--history", 48]])
def test_another_encoder_never_meets_the_old_store(run, encoded, capsys, flags):
    data = ["--data", metrics(run / "first")["config"]["data"], "--out", run]
    data += ["--interval", "5min", "--start-time", "2024-01-01"]
    stage1(*data, *TINY, "--masks", "temporal", "--overwrite", *flags)
    again(run)
    assert encoded() == WINDOWS and "encoding anew" in capsys.readouterr().out


def test_a_damaged_file_is_encoded_again(run, encoded):
    path = max(run.glob("encoded/*/*.windows.npy"), key=os.path.getsize)
    path.write_bytes(path.read_bytes()[:-9])
    assert again(run) == metrics(run / "first")["test"] and encoded() == WINDOWS


def test_a_store_that_cannot_fit_is_refused_before_training(run, monkeypatch, capsys):
    shutil.rmtree(run / "encoded")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    assert "1.0 kB are free" in refusal(capsys, again, run)


@pytest.mark.parametrize("lacking", ["encoded", "test.npz"])
def test_so_is_a_disk_that_cannot_hold_the_tests_part(run, monkeypatch, capsys, lacking):
    if lacking == "encoded":
        shutil.rmtree(run / "encoded")
    free = (WINDOWS - 1) * (8 + 3 * 8 * 2)  # for all the windows but one
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(free))
    assert lacking in refusal(capsys, again, run)


def test_two_runs_can_begin_one_store_at_once(run, monkeypatch):
    shutil.rmtree(run / "encoded")
    save = np.save

    def let_the_other_run(file, arr):  # while this one is writing its first file
        monkeypatch.setattr(np, "save", save)
        stage2("--out", run, *SECOND, "--name", "other")
        save(file, arr)

    monkeypatch.setattr(np, "save", let_the_other_run)
    assert again(run) == metrics(run / "other")["test"]
