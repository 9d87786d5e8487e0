"""What a researcher tries with the scripts works, or the run says what it really does."""

import re

import numpy as np
import pytest
import torch

import data
import model
import pretrain
from extras.tests.support import (
    PAPERS,
    SLIM,
    TINY,
    array_flags,
    help_text,
    metrics,
    refusal,
    same_weights,
    stage1,
    stage2,
)
from harness.disk import write_text
from harness.messages import as_published, print_scores

ALONE = [*PAPERS, *SLIM, "--encoders", "none"]
TEMPORAL = [*TINY, "--masks", "temporal"]


@pytest.fixture
def flags(tmp_path):
    return array_flags(tmp_path, sensors=3, days=1)


def test_a_predictor_gets_all_that_model_py_offers(flags, monkeypatch):
    prepared, seen = [], []
    monkeypatch.setattr(model.GWNet, "prepare", lambda _, values: prepared.append(values.shape))

    def loss(_, prediction, target, batch):
        patches = batch.encode("temporal")
        kept = batch.representations["temporal"]
        torch.testing.assert_close(patches[:, :, -1], kept, rtol=2e-3, atol=2e-3)
        seen.append((batch.epoch, batch.step, patches.shape))
        return model.masked_mae(prediction, target)

    monkeypatch.setattr(model.GWNet, "loss", loss)
    stage1(*flags, *TEMPORAL)
    stage2(*flags, *PAPERS, *SLIM, "--encoders", "temporal", "--dtype", "float32")
    assert prepared == [(170, 3)]
    assert seen == [(1 + step // 3, step, (8, 3, 8, 8)) for step in range(6)]


def test_both_stages_keep_to_a_forks_training_windows(flags, monkeypatch):
    split, cut_out, seen = data.split_windows, pretrain.Encoder.cut_out, set()

    def last_third(*arguments):
        train, *others = split(*arguments)
        return train[-53:], *others

    def note(mae, timeline, now, rows):
        seen.update(now.tolist() if mae.training else ())
        return cut_out(mae, timeline, now, rows)

    monkeypatch.setattr(data, "split_windows", last_third)
    monkeypatch.setattr(pretrain.Encoder, "cut_out", note)
    stage1(*flags, *TEMPORAL)
    assert seen == set(range(118, 148))  # validation's inputs begin at step 159


def test_accumulate_never_changes_what_a_step_holds(flags, tmp_path, capsys):
    stage1(*flags, *TEMPORAL, "--tokens", 32, "--accumulate", 4, "--out", tmp_path / "four")
    stage1(*flags, *TEMPORAL, "--tokens", 32, "--accumulate", 40)
    assert "--accumulate is lowered, since a step has only 4 rows" in capsys.readouterr().out
    assert same_weights(tmp_path / "four/temporal.pt", tmp_path / "run/temporal.pt")


def test_a_run_says_what_it_hides_and_what_it_leaves_untrained(flags, capsys):
    stage1(*flags, *TEMPORAL, "--mask-ratio", 0.1)
    assert "hiding 1 of 8" in capsys.readouterr().out
    paper = ["--preset", "paper", "--encoders", "temporal", "--stride", 2 * 10**9]
    stage2(*flags, *PAPERS, *SLIM, *paper, "--curriculum", 6)
    said = capsys.readouterr().out
    assert "temporal encoder: paper, preset small, 2 epochs" in said
    assert "preset paper is stage 2's only" in said and "only 1 of 159 windows" in said
    assert "reaches only step 1. The later steps are never trained" in said


def test_a_presets_curriculum_is_dropped_if_it_would_leave_steps_untrained(flags, tmp_path):
    stage2(*flags, *ALONE, "--preset", "paper")
    assert metrics(tmp_path / "run/gwnet-none")["config"]["curriculum"] == 0


def test_published_figures_are_shown_only_for_the_published_task():
    assert as_published(data.DataArgs("PEMS08"))
    for other in (dict(channel="2"), dict(missing="-1"), dict(horizon=6), dict(split="8:1:1")):
        assert not as_published(data.DataArgs("PEMS08", **other))


@pytest.mark.parametrize("flags, shown", [({}, True), ({"split": "8:1:1"}, False)])
def test_metr_las_published_figures_are_by_step(capsys, flags, shown):
    scores = data.score([torch.ones(2, 1, 12, 1)])
    print_scores(scores, scores, data.DataArgs("METR-LA", **flags))
    assert bool(re.search(r"published, step 12 +3.40", capsys.readouterr().out)) == shown


@pytest.mark.parametrize("stage", [stage1, stage2])
def test_help_says_which_presets_are_not_the_papers(stage):
    assert "quick, cpu: our portable encoder, not the paper's" in " ".join(help_text(stage).split())


def test_without_a_preset_any_data_trains_the_papers_model(tmp_path, capsys):
    np.savetxt(tmp_path / "mine.csv", np.nan_to_num(data.simulate(3, 1).values), "%d", ",")
    brief = ["--data", tmp_path / "mine.csv", "--out", tmp_path, "--epochs", 1, "--steps", 1]
    stage1(*brief)
    stage2(*brief)
    said = capsys.readouterr().out
    assert said.count("preset small, on") == 2 and said.count("encoder: MaskedAutoencoder") == 2
    assert "predictor: GWNet" in said


@pytest.mark.parametrize(
    "stage, words, cause",
    [
        (stage1, "--mask_ratio 0.5", "did you mean --mask-ratio?"),
        (stage1, "--layout bogus", "invalid choice"),
        (stage2, "--name ../x", "no folder within the run's"),
        (stage2, "--name mixed.pt", "kept for the run's own files"),
    ],
)
def test_mistakes(flags, tmp_path, capsys, stage, words, cause):
    assert cause in refusal(
        capsys, stage, *flags, *(ALONE if stage is stage2 else []), *words.split()
    )
    assert not (tmp_path / "x").exists()


def test_what_a_kill_left_is_removed_and_nothing_else(tmp_path):
    for name in (".a[1].csv.0123abcd.tmp", ".a[1].csv.notes.tmp", ".b.csv.0123abcd.tmp"):
        (tmp_path / name).touch()
    write_text(tmp_path / "a[1].csv", "1")
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"a[1].csv", ".a[1].csv.notes.tmp", ".b.csv.0123abcd.tmp"}
