"""The public boards' losses, and the covariates that Chronos-2 is given."""

from datetime import date

import numpy as np
import pytest
import torch

from extras.rivals import boards, chronos2
from extras.rivals.sample import Pairs
from extras.serve.effects.known import Known
from extras.tests.support import refusal


@pytest.mark.parametrize(("board", "loss"), [("GIFT-Eval", 3 / 10), ("fev-bench", 3 / 2)])
def test_the_losses_by_hand(board, loss):
    values = np.array([[4.0], [6], [8], [10]])  # the naive forecast's error is 2
    task = boards.Task(board, "", 1, 1, 1, 1)
    found = np.full((1, 9, 1, 1), 7.0)
    assert boards.task_scores(task, values, [3], found) == pytest.approx([3 / 2, loss])


def test_a_place_among_published_scores(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(boards, "TASKS", [boards.Task("fev-bench", "D", 24, 7, 2, 7)])
    np.save("madrid", np.random.default_rng(0).poisson(50, boards.SHAPE))
    (tmp_path / "scores.csv").write_text("task,model,loss\nD,Chronos-2,9\nD,best,0.01\n")
    boards.run(["--data", "madrid.npy", "--published", "scores.csv"])
    assert "2 of 3" in capsys.readouterr().out
    np.save("other", np.ones((50, 30)))
    assert "not M_DENSE" in refusal(capsys, boards.run, ["--data", "other.npy"])


def test_chronos_gets_each_pairs_covariates():
    days = np.arange("2024-01-01", "2024-01-05", dtype="M8[D]").astype("M8[s]")
    known = Known(4, days, {date(2024, 1, 3): "Feast"}, {"price": np.arange(8.0).reshape(4, 2)})
    found = chronos2._covariates(
        known, Pairs(torch.tensor([1]), torch.tensor([1])), np.arange(-2, 2)
    )
    np.testing.assert_array_equal(found[0], [[np.nan, 1, 3, 5], [np.nan, 0, 0, 1]])
