"""The plumbing: mistakes, messages, arrays and the optimiser."""

import io
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import data
from data import DataArgs, load
from extras.tests.support import PAPERS, TINY, array_flags, metrics, refusal, stage1, stage2
from harness import messages
from harness.arguments import layered
from harness.arrays import GrowingArrays

MISTAKES = [
    (stage1, "--data nowhere.npy", "no such file"),
    (stage1, "--data cut.npz", "cut off"),
    (stage1, "--data short.npy", "too short"),
    (stage1, "--data words.npy", "give numbers"),
    (stage1, "--data blank.npy", "is missing"),
    (stage1, "--data wide.npy --layout wide", "limits"),
    (stage1, "--data wide.npy", "--layout sensor-rows"),
    (stage1, "--data one.npy --masks spatial", "2 sensors"),
    (stage1, "--data PEMS08 --data-dir .", "PEMS08's shape"),
    (stage1, "--graph short.npy", "20 sensors"),
    (stage1, "--mask-ratio 1", "between 0 and 1"),
    (stage1, "--mask-ratio 0", "between 0 and 1"),
    (stage1, "--history 0", "--history 0"),
    (stage1, "--history 99999", "too long"),
    (stage1, "--history 100 --preset paper", "patches of 12"),
    (stage1, "--interval often", "no interval"),
    (stage1, "--interval 1h", "every 300s"),
    (stage1, "--start-time yesterday", "--start-time"),
    (stage1, "--split 1:1", "three positive"),
    (stage1, "--lr nan", "out of range"),
    (stage1, "--dim 1000000", "below 5,000"),
    (stage1, "--data huge.npy", "sensor 1 reads 1e+36 at step 7"),
    (stage1, "--dim 30", "multiple"),
    (stage1, "--device cuda:99", "not available"),
    (stage1, "--device mps", "Apple's GPU"),
    (stage1, "--no-such-flag", "is no flag"),
    (stage1, "--masks temproal", "choose temporal"),
    (stage1, "--preset fast", "choose small, long, full, paper, quick, cpu"),
    (stage1, "--preset quick --dim 32", "--dim is no setting of this run's portable encoder"),
    (stage1, "--train-share 0", "--train-share 0.0 is no share"),
    (stage1, "--train-share 10", "--train-share 10.0 is no share"),
    (stage1, "--train-share 0.001", "too few"),
    (stage1, "--pretrained nowhere", "--pretrained nowhere is no folder"),
    (stage1, "--masks nowhere.py:Mine", "no such Python file"),
    (stage1, "@nowhere.txt", "nowhere.txt"),
    (stage2, "--encoders none --finetune-lr 0.1", "--finetune: add"),
    (stage2, "--finetune --finetune-lr 0", "above 0"),
    (stage2, "", "run pretrain.py"),
    (stage2, "--horizon 0", "out of range"),
    (stage2, "--interval 0s", "no interval"),
    (stage2, "--model oracle", "unknown"),
    (stage2, "--encoders none temporal", "stands alone"),
    (stage2, "--predict nowhere.pt", "needs --data"),
]


@pytest.mark.parametrize("stage, flags, cause", MISTAKES)
def test_mistakes(tmp_path, monkeypatch, capsys, stage, flags, cause):
    monkeypatch.chdir(tmp_path)
    arrays = {
        "short": np.ones((30, 3)),
        "words": np.full((9, 2), "a"),
        "blank": np.full((999, 2), np.nan),
    }
    for name, array in (arrays | {"wide": np.ones((1, 20_000)), "one": np.ones((999, 1))}).items():
        np.save(name, array)
    huge = np.ones((999, 2))
    huge[7, 1] = 1e36
    np.save("huge", huge)
    Path("PEMS08").mkdir()
    np.savez("PEMS08/PEMS08", data=np.ones((999, 3)))
    Path("PEMS08/PEMS08.csv").touch()
    Path("cut.npz").write_bytes(Path("PEMS08/PEMS08.npz").read_bytes()[:500])
    assert cause in refusal(capsys, stage, *flags.split())


def test_mistakes_with_an_earlier_run(tmp_path, capsys):
    flags = array_flags(tmp_path)
    stage1(*flags, *TINY)
    stage2(*flags, *PAPERS)
    np.save(tmp_path / "other.npy", data.simulate(5, 4, seed=1).values)
    assert "other data" in refusal(capsys, stage2, *flags, "--data", tmp_path / "other.npy")
    assert "has seen steps that are scored" in refusal(capsys, stage2, *flags, "--split", "2:4:4")
    assert "--overwrite" in refusal(capsys, stage1, *flags, *TINY)
    assert "--overwrite" in refusal(capsys, stage2, *flags, *PAPERS)


def test_a_notice_survives_an_output_that_lacks_its_letters(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), "cp1252"))
    messages.say("Süd, 北")
    assert output.getvalue().decode("cp1252").strip() == r"Süd, \u5317"


def test_progress_is_plain_lines_off_a_terminal(monkeypatch, capsys):
    clock = iter(range(0, 10**4, 40))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    assert list(messages.progress(range(2), "work")) == [0, 1]
    assert capsys.readouterr().out == "  work: 1/2, 1:20 left\n  work: 2/2, 0:00 left\n"
    list(messages.progress(range(2), "work", repeats=30))
    assert "1/2, 1:20 left, about 1:21:20 for the whole stage" in capsys.readouterr().out


def test_arrays_of_any_kind(tmp_path, capsys):
    values = np.arange(24).reshape(4, 3, 2)
    np.savez(tmp_path / "a.npz", data=values.astype(">i2"))
    series = load(DataArgs(str(tmp_path / "a.npz"), channel="1", missing="3"))
    assert np.array_equal(
        series.values, np.where(values == 3, np.nan, values)[..., 1], equal_nan=True
    )
    assert (
        load(DataArgs(str(tmp_path / "a.npz"))).values[0, 0] == 0
    )  # a reading, unless --missing 0
    assert capsys.readouterr().out.count("has 2 channels. The first is read: see --channel") == 1


def test_a_presets_history_is_shortened_with_a_notice(tmp_path, capsys):
    stage1(*array_flags(tmp_path, days=1), *PAPERS, "--masks", "temporal")
    said = capsys.readouterr().out
    assert "shortened" in said and "120 steps of history in patches of 12" in said


def test_a_preset_entry_applies_if_all_its_words_do():
    presets = {"a": dict(x=1, y=1), "a b": dict(x=2), "c": dict(y=3), "a c": dict(z=4)}
    assert layered(presets, "a", "b") == dict(x=2, y=1)


def test_growing_arrays_equal_whole_ones(tmp_path):
    whole = torch.randn(7, 3, 2).mT
    with GrowingArrays(tmp_path / "a.npz") as arrays:
        for piece in whole.split(3):
            arrays.append(values=piece, signs=piece > 0)
        arrays.save()
    stored = np.load(tmp_path / "a.npz")
    assert np.array_equal(stored["values"], whole) and np.array_equal(stored["signs"], whole > 0)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


def test_pairs_thin_training_and_the_store_but_never_the_test(tmp_path):
    flags = array_flags(tmp_path)
    stage1(*flags, *TINY, "--masks", "temporal")
    stage2(*flags, *PAPERS, "--encoders", "temporal", "--pairs", 150, "--stride", 1, "--name", "x")
    assert sum(len(np.load(path)) for path in tmp_path.glob("run/encoded/*/*.npy")) == 30 + 10
    assert len(np.load(tmp_path / "run/x/test.npz")["target"]) == 226


def test_epoch_0_is_kept_if_training_does_harm(tmp_path):
    flags = [*array_flags(tmp_path), *PAPERS, "--encoders", "none", "--validate-first"]
    stage2(*flags, "--lr", 3, "--no-anneal")
    _, *rows = (tmp_path / "run/gwnet-none/log.csv").read_text().splitlines()
    epochs, _, maes, *_ = zip(*(map(float, row.split(",")) for row in rows), strict=True)
    assert epochs == (0, 1, 2) and maes[0] < min(maes[1:])
    assert metrics(tmp_path / "run/gwnet-none")["val"]["mae"] == pytest.approx(maes[0])
