"""The studies, at toy sizes."""

import csv
import statistics

import pytest
import torch

from extras import ablate
from extras.tests.support import array_flags, metrics, refusal, weights, words

ONE_STEP = "--epochs 1 --steps 1"
TINY = [f"--stage1={ONE_STEP} --dim 8 --tokens 64", f"--stage2={ONE_STEP}"]


def table(folder, study):
    with (folder / "run" / f"{study}.csv").open() as file:
        return {row["row"]: row for row in csv.DictReader(file)}


def study(name, folder, *flags, preset="small", sensors=3, days=1):
    data = array_flags(folder, sensors=sensors, days=days)
    ablate.main(words(name, *data, "--preset", preset, *TINY, *flags))
    return table(folder, name)


def test_a_study_reports_mean_and_spread_and_reuses_its_runs(tmp_path):
    study("encoders", tmp_path, "--seeds", 0, 1, "--only", "both")
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("run/seed*/**/[!.]*.*")}
    rows = study("encoders", tmp_path, "--seeds", 0, 1)
    assert written == {path: path.stat().st_mtime_ns for path in written} and len(written) == 26
    assert list(rows) == ["none", "temporal", "spatial", "both", "mixed"]
    assert rows["both"]["paper_test_mae"] == ""
    maes = [metrics(tmp_path / f"run/seed{seed}/gwnet-mixed")["test"]["mae"] for seed in (0, 1)]
    page = (tmp_path / "run/encoders.md").read_text()
    assert f"{statistics.mean(maes):.2f} ± {statistics.stdev(maes):.2f}" in page
    assert "| mixed (paper encoder) |" in page and "| none |" in page


@pytest.mark.parametrize("name", ["mask-ratio", "staeformer", "step"])
def test_each_row_is_a_run_of_its_own(tmp_path, name):
    rows = study(name, tmp_path, sensors=8)
    runs = {(row["command"], "shuffled" in label) for label, row in rows.items()}
    assert len(runs) == len(rows) > 1
    if name == "staeformer":
        assert rows["full"]["test_mae"] != rows["full, inputs shuffled"]["test_mae"]


@pytest.mark.parametrize(
    "preset, family, steps", [("small", "paper", 288), ("quick", "released", 300)]
)
def test_a_day_of_history_suits_the_encoder(tmp_path, preset, family, steps):
    row = study("history", tmp_path, "--only", "1 day", preset=preset, sensors=2, days=3)["1 day"]
    assert f"--history {steps} " in row["command"] and row["family"] == family


def test_the_control_keeps_its_first_weights(tmp_path):
    study("pretraining", tmp_path, "--only", "both", "both, at their first weights")
    trained, control = sorted(tmp_path.glob("run/seed0*/temporal.pt"), key=lambda p: len(str(p)))
    assert not torch.equal(weights(trained)["decoder.norm.weight"], torch.ones(8))
    assert torch.equal(weights(control)["decoder.norm.weight"], torch.ones(8))


def test_an_unknown_row_is_refused(capsys):
    assert "'mixed'" in refusal(capsys, ablate.main, ["encoders", "--only", "all"])
