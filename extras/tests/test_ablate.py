"""The studies, at toy sizes."""

import csv
import statistics

import pytest
import torch

import harness.runs
import pretrain
from data import UserError
from extras import ablate
from extras.tests.support import array_flags, metrics, refusal, weights, words

pytestmark = pytest.mark.usefixtures("parse_once")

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
    assert written == {path: path.stat().st_mtime_ns for path in written}
    assert len([path for path in written if "encoded" not in path.parts]) == 28
    assert list(rows) == ["none", "temporal", "spatial", "both", "mixed"]
    assert rows["both"]["paper_test_mae"] == ""
    maes = [metrics(tmp_path / f"run/seed{seed}/gwnet-mixed")["test"]["mae"] for seed in (0, 1)]
    page = (tmp_path / "run/encoders.md").read_text()
    assert f"{statistics.mean(maes):.2f} ± {statistics.stdev(maes):.2f}" in page
    assert "| mixed (paper encoder) |" in page and "| none |" in page
    source = (tmp_path / "run/encoders.tex").read_text()
    assert rf"{statistics.mean(maes):.2f} $\pm$ {statistics.stdev(maes):.2f}" in source
    assert r"MAPE \%" in source and source.count(r"\\") == 6
    assert r"\resizebox{\linewidth}" in source and source.count("{") == source.count("}")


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


def test_a_study_never_reports_what_other_code_computed(tmp_path, monkeypatch):
    study("encoders", tmp_path, "--only", "temporal")
    encoder, result = (
        tmp_path / "run/seed0" / name for name in ("temporal.pt", "gwnet-temporal/best.pt")
    )
    usual = harness.runs.code_digest
    edits = []
    for module in (ablate, pretrain):
        monkeypatch.setattr(module, "code_digest", lambda name: usual(name) + "!" * (name in edits))
    for edited, redone in (("forecast.py", [result]), ("model.py", [encoder, result])):
        edits.append(edited)
        before = {path: path.stat().st_mtime_ns for path in (encoder, result)}
        with pytest.raises(UserError, match=rf"other code \({edited}\)"):
            study("encoders", tmp_path, "--only", "temporal")
        study("encoders", tmp_path, "--only", "temporal", "--overwrite")
        assert [path for path in before if path.stat().st_mtime_ns != before[path]] == redone


def test_a_study_replaces_no_other_table(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/encoders.tex").write_text("my own")
    with pytest.raises(UserError, match="encoders.tex exists"):
        study("encoders", tmp_path)
