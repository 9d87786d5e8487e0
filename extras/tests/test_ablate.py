"""The studies, at toy sizes."""

import csv
import statistics
from pathlib import Path

import pytest
import torch

from data import UserError
from extras import ablate
from extras.tests.support import array_flags, example, metrics, refusal, stage1, weights, words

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
    assert "not trained alike" not in page and "| step 12 |" in page
    assert "| mixed |" in page and "| none |" in page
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


def test_a_day_of_history_follows_the_interval(tmp_path):
    row = study("history", tmp_path, "--only", "1 day", sensors=2, days=3)["1 day"]
    assert "--history 288 " in row["command"]


def test_the_control_keeps_its_first_weights(tmp_path):
    study("pretraining", tmp_path, "--only", "both", "both, at their first weights")
    trained, control = sorted(tmp_path.glob("run/seed0*/temporal.pt"), key=lambda p: len(str(p)))
    assert not torch.equal(weights(trained)["decoder.norm.weight"], torch.ones(8))
    assert torch.equal(weights(control)["decoder.norm.weight"], torch.ones(8))


def test_an_unknown_row_is_refused(capsys):
    assert "'mixed'" in refusal(capsys, ablate.main, ["encoders", "--only", "all"])


def test_a_study_replaces_no_other_table(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/encoders.tex").write_text("my own")
    with pytest.raises(UserError, match="encoders.tex exists"):
        study("encoders", tmp_path)


OWN_STUDY = """
[plain]
encoders = "none"

["=mine | 2"]
model = "my_file.py:MyNet"
encoders = "my_encoder.py:MyEncoder"
stage2 = "--units 8"

[borrowed]
encoders = "temporal"
stage2 = "--pretrained other"
"""


def test_a_study_of_ones_own_grows_row_by_row(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("my_file.py").write_text(example("MyNet"))
    Path("my_encoder.py").write_text(example("MyEncoder"))
    Path("mine.toml").write_text(OWN_STUDY)
    flags = array_flags(tmp_path, sensors=3, days=1)
    stage1(*flags, "--out", "other", "--masks", "temporal", "--epochs", 0)
    brief = [*flags, f"--stage1={ONE_STEP}", f"--stage2={ONE_STEP}", "--only"]
    ablate.main(words("mine.toml", *brief, "borrowed", "plain"))
    assert "not trained alike" not in capsys.readouterr().out
    ablate.main(words("mine.toml", *brief, "=mine | 2"))
    rows = table(tmp_path, "mine")
    assert list(rows) == ["plain", "'=mine | 2", "borrowed"]
    assert [row["optimizer"] for row in rows.values()] == ["muon", "adam", "muon"]
    assert "pretrain.py" not in rows["borrowed"]["command"]
    page = Path("run/mine.md").read_text()
    assert "not trained alike" in page and r"| =mine \| 2 |" in page


@pytest.mark.parametrize(
    "text, cause",
    [("", "no row"), ("[a", "line 1|end of"), ("x = 1", "before"), ("[a]\nmodle = 'x'", "modle")],
)
def test_a_bad_study_is_refused(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(UserError, match=cause):
        ablate.main([str(tmp_path / "bad.toml")])
