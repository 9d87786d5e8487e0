"""The studies, the figures and the benchmarks, at toy sizes."""

import csv
import json
import statistics

import pytest
import torch
from matplotlib.image import imread

import forecast
import pretrain
from extras import ablate, bench, plots, recipe, scale
from extras.tests.support import BRIEF, SMALL, array_flags, metrics, refusal, stage1, stage2, words

TINY = ["--preset", "quick", "--stage1=--epochs 1 --steps 1 --dim 8 --tokens 64", "--stage2=--epochs 1 --steps 1"]


def test_a_study_reports_mean_and_spread_and_reuses_its_runs(tmp_path):
    arguments = words("encoders", *array_flags(tmp_path, sensors=3, days=2), *TINY, "--seeds", 0, 1)
    ablate.main([*arguments, "--only", "both"])
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "run").glob("seed*/**/[!.]*.*")}
    ablate.main(arguments)
    assert written == {path: path.stat().st_mtime_ns for path in written} and len(written) == 26
    rows = {row["row"]: row for row in csv.DictReader((tmp_path / "run/encoders.csv").open())}
    assert list(rows) == ["none", "temporal", "spatial", "both", "mixed"] and rows["both"]["paper_test_mae"] == ""
    maes = [metrics(tmp_path / f"run/seed{seed}/gwnet-mixed")["test"]["mae"] for seed in (0, 1)]
    assert f"{statistics.mean(maes):.2f} ± {statistics.stdev(maes):.2f}" in (tmp_path / "run/encoders.md").read_text()


@pytest.mark.parametrize("study", ["mask-ratio", "history", "staeformer", "step"])
def test_each_row_is_a_run_of_its_own(tmp_path, study):
    only = ["--only", "1 day", "3 days"] if study == "history" else []
    ablate.main(words(study, *array_flags(tmp_path, sensors=8 - 6 * bool(only), days=7 if only else 1), *TINY, *only))
    rows = list(csv.DictReader((tmp_path / "run" / f"{study}.csv").open()))
    assert len(rows) > 1 and len({(row["command"], "shuffled" in row["row"]) for row in rows}) == len(rows)
    if study == "staeformer":
        assert rows[0]["test_mae"] != rows[-2]["test_mae"]


def test_figures(tmp_path, capsys):
    flags = array_flags(tmp_path, sensors=4, days=2)
    stage1(*flags, *SMALL, "--masks", "spatial", "tsformer")
    stage1(*flags, *SMALL, "--masks", "temporal", "--preset", "paper", "--history", 96)
    for model, encoder in (("staeformer", "none"), ("staeformer", "temporal"), ("step", "tsformer")):
        stage2(*flags, *BRIEF, "--model", model, "--encoders", encoder)
    plots.main([str(tmp_path / "run")])
    drawn = {path.stem: imread(path) for path in (tmp_path / "run").glob("*.png")}
    kinds = {
        "learning",
        "error",
        "forecast",
        "reconstruction",
        "attention",
        "positions",
        "similarity",
        "adaptive",
        "learned",
    }
    assert {name.split("-")[0] for name in drawn} == kinds and len(drawn) == 17
    assert all(picture.std() > 0.05 for picture in drawn.values())
    assert "no encoder" in refusal(capsys, plots.main, [str(tmp_path / "nowhere")])


def test_tsne_keeps_clusters_apart():
    torch.manual_seed(0)
    group = torch.arange(60) % 3
    distance = torch.cdist(*[plots.tsne(torch.randn(60, 9) + 9 * torch.eye(9)[group])] * 2)
    assert (group[distance.fill_diagonal_(1e9).argmin(1)] == group).all()


def test_the_benchmark_compares_models_of_one_size(tmp_path, monkeypatch):
    assert sum(p.numel() for p in bench.PlainAutoencoder(False, 170, 168).parameters()) == 571_404
    times = iter(range(1, 99))
    monkeypatch.setattr(bench, "seconds", lambda step, *_: (step(), next(times))[1])
    monkeypatch.setattr(bench, "SQUARE", 8)
    bench.benchmark(words("--sensors", 4, "--history", 48, "--json", tmp_path / "out.json"), lambda f, *a: f(*a))
    result = json.loads((tmp_path / "out.json").read_text())
    assert list(result["ratios"]) == ["pretrain_temporal", "pretrain_spatial", "encode", "forecast_epoch"]
    for name, cases in result["cases"].items():
        fastest = list(cases.values())[-1]
        assert (
            result["ratios"][name] == cases["baseline"]["seconds"] / fastest["seconds"] and fastest["share_of_peak"] > 0
        )


def test_the_scale_table(monkeypatch, capsys):
    monkeypatch.setattr(scale, "alone", lambda f, *a: f(*a))
    monkeypatch.setattr(scale, "seconds", lambda step, *_: (step(), 0.007)[1])
    scale.main(["--sizes", "5x3"])
    assert "| 5 | 864 | 7 | 7 |" in capsys.readouterr().out


def test_the_recipe_ends_at_the_cpu_presets_models(tmp_path, monkeypatch, capsys):
    first, second = ({k: v for row in recipe.ROWS for k, v in row[stage].items()} for stage in (1, 2))
    assert {k for k, v in pretrain.FAST.items() if first.get(k) != v} == {"tokens"}
    assert forecast.SLIM.items() <= second.items()
    monkeypatch.setattr(recipe, "ROWS", [("ours", first | {"steps": 1}, second), ("again", {}, {})])
    recipe.main(words("--data", array_flags(tmp_path, days=1)[1], "--sensors", 2))
    ours, again = (line.split("|")[2] for line in capsys.readouterr().out.splitlines()[-2:])
    assert ours == again and 0 < float(ours) < 200
