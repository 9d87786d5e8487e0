"""No step that is scored was learned from; nor one that --train-share leaves out."""

from pathlib import Path

import numpy as np
import pytest
import torch

import data
from extras.tests.support import (
    PAPERS,
    REAL,
    SLIM,
    TINY,
    array_flags,
    metrics,
    needs_real_data,
    refusal,
    same_weights,
    stage1,
    stage2,
)
from harness.leaks import shift_into, steps_seen
from test_all import NAME

ONE_EPOCH = ["--epochs", 1]
STAGE_1 = [*TINY, "--history", 48, *ONE_EPOCH]
STAGE_2 = [*PAPERS, *SLIM, *ONE_EPOCH]
LAST_STATES = "temporal.last.pt", "spatial.last.pt", f"{NAME}/last.pt"
VALUES = data.simulate(3, 3).values


def flags_for(folder, values):
    folder.mkdir(exist_ok=True)
    return array_flags(folder, values, sensors=values.shape[1])


def train(folder, values, both=(), second=()):
    flags = [*flags_for(folder, values), *both]
    stage1(*flags, *STAGE_1)
    stage2("--out", folder / "run", *STAGE_2, *second)
    return folder / "run"


@pytest.mark.parametrize("seed", range(6))
def test_other_readings_in_the_scored_steps_give_the_same_weights(tmp_path, seed):
    rng = np.random.default_rng(seed)
    horizon = int(rng.choice([1, 12, 40, 120]))
    source = data.DataArgs(horizon=horizon, split=rng.choice(["6:2:2", "7:1:2", "16:1:3"]))
    both = ["--horizon", horizon, "--split", source.split]
    # One pass without mixing meets every window that is trained on.
    second = ["--stride", rng.integers(1, 8), "--steps", 0, "--batch", 64, "--no-mix-hours"]
    _, val, _ = data.split_windows(data.Series(VALUES, []), source)
    changed = VALUES.copy()
    changed[int(val[0]) :] = rng.poisson(30, changed[int(val[0]) :].shape)
    first, other = (
        train(tmp_path / name, x, both, second) for name, x in [("a", VALUES), ("b", changed)]
    )
    assert all(same_weights(first / file, other / file) for file in LAST_STATES)
    assert metrics(first / NAME)["val"] != metrics(other / NAME)["val"]


def test_the_steps_that_train_share_leaves_out_reach_nothing(tmp_path, capsys):
    changed = VALUES.copy()
    changed[:252] *= 2  # half of the 505 steps before validation's first input
    share = ["--train-share", 0.5]
    first, other = (train(tmp_path / name, x, share) for name, x in [("a", VALUES), ("b", changed)])
    assert all(same_weights(first / file, other / file) for file in LAST_STATES)
    assert metrics(first / NAME)["test"] == metrics(other / NAME)["test"]
    assert "253 training, 168 validation, 168 test" in capsys.readouterr().out
    assert "--train-share" in refusal(
        capsys, stage2, "--out", first, "--resume", "--train-share", 1
    )
    less = ["--out", first, *STAGE_2, "--name", "less", "--train-share", 0.3]
    assert "has seen steps that --train-share leaves out" in refusal(capsys, stage2, *less)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("seen"), VALUES)


COPIES = {
    "another split": (VALUES, ["--split", "3:2:5"]),
    "a row more": (np.concatenate([VALUES, VALUES[:1]]), ["--split", "3:2:5"]),
    "the first rows": (VALUES[:400], []),
    "rows from the middle": (VALUES[101:480], []),
}


@pytest.mark.parametrize("copy", COPIES)
def test_no_command_scores_the_steps_of_a_models_training(run, tmp_path, capsys, copy):
    values, split = COPIES[copy]
    flags = [*flags_for(tmp_path, values), *split]
    for stage, *more in [
        (stage2, "--score", run / NAME / "best.pt"),
        (stage2, "--pretrained", run),
        (stage1, "--pretrained", run),
    ]:
        assert "has seen steps that are scored" in refusal(capsys, stage, *flags, *more)


def test_nor_of_some_of_its_sensors_nor_of_what_it_was_built_on(run, tmp_path, capsys):
    early = flags_for(tmp_path / "early", VALUES[:400, ::-2])
    assert "has seen" in refusal(capsys, stage2, *early, "--pretrained", run)
    other = flags_for(tmp_path / "other", data.simulate(3, 2, seed=1).values)
    stage1(*other, "--pretrained", run, "--epochs", 1, "--steps", 1)
    assert "has seen" in refusal(capsys, stage2, *early, "--pretrained", tmp_path / "other/run")


def test_a_file_that_has_grown_is_scored_on_its_later_steps(run, tmp_path):
    flags = flags_for(tmp_path, np.concatenate([VALUES, data.simulate(3, 1, seed=1).values]))
    stage2(*flags, "--score", run / NAME / "best.pt", "--name", "scored")
    stage2(*flags, "--pretrained", run, *STAGE_2)
    assert len(list(Path(tmp_path).glob("run/*/metrics.json"))) == 2


@needs_real_data
def test_sensors_that_repeat_earlier_weeks_are_not_taken_for_those_weeks():
    series = data.load(data.DataArgs("PEMS08", str(REAL)))
    seen = steps_seen(series, "", range(10_700))
    later, overlapping = (data.Series(series.values[n:], series.ids) for n in (10_700, 9_000))
    assert shift_into(later, seen, "") is None and shift_into(overlapping, seen, "") == -9_000


@pytest.mark.parametrize("period, stride", [(5, 5), (4, 2), (28, 7), (24, 4)])
def test_thinned_windows_meet_every_phase_of_a_cycle(period, stride):
    thinned = data.thin(torch.arange(2001), stride)
    assert torch.equal(thinned // stride, torch.arange(len(thinned))) and thinned[-1] <= 2000
    assert (thinned % period).bincount().min() > 0.3 * len(thinned) / period
