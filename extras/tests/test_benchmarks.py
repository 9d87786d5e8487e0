"""The benchmarks and the recipe, at toy sizes."""

import json

from extras import bench, scale
from extras.compat import recipe, released
from extras.encoders.presets import SLIM
from extras.tests.support import array_flags, words


def test_the_benchmark_compares_models_of_one_size(tmp_path, monkeypatch):
    assert sum(p.numel() for p in bench.PlainAutoencoder(False, 170, 168).parameters()) == 571_404
    times = iter(range(1, 99))
    monkeypatch.setattr(bench, "seconds", lambda step, *_: (step(), next(times))[1])
    monkeypatch.setattr(bench, "SQUARE", 8)
    bench.benchmark(
        words("--sensors", 4, "--history", 48, "--json", tmp_path / "out.json"), lambda f, *a: f(*a)
    )
    result = json.loads((tmp_path / "out.json").read_text())
    assert list(result["ratios"]) == [
        "pretrain_temporal",
        "pretrain_spatial",
        "encode",
        "forecast_epoch",
    ]
    for name, cases in result["cases"].items():
        fastest = list(cases.values())[-1]
        assert (
            result["ratios"][name] == cases["baseline"]["seconds"] / fastest["seconds"]
            and fastest["share_of_peak"] > 0
        )


def test_the_scale_table(monkeypatch, capsys):
    monkeypatch.setattr(scale, "alone", lambda f, *a: f(*a))
    monkeypatch.setattr(scale, "seconds", lambda step, *_: (step(), 0.007)[1])
    scale.main(["--sizes", "5x3"])
    assert "| 5 | 864 | 7 | 7 |" in capsys.readouterr().out


def test_the_whole_commands_at_scale(monkeypatch, capsys):
    monkeypatch.setattr(scale, "alone", lambda f, *a: f(*a))
    monkeypatch.setattr(scale, "YEAR", 1000)
    scale.main(["--whole", "3"])
    assert capsys.readouterr().out.splitlines()[-1].count("GB") == 4


def test_the_recipe_ends_at_the_released_models(tmp_path, monkeypatch, capsys):
    first, second = (
        {k: v for row in recipe.ROWS for k, v in row[stage].items()} for stage in (1, 2)
    )
    assert {k for k, v in released.FAST.items() if first.get(k) != v} == {"tokens"}
    assert SLIM.items() <= second.items()
    monkeypatch.setattr(recipe, "ROWS", [("ours", first | {"steps": 1}, second), ("again", {}, {})])
    recipe.main(words("--data", array_flags(tmp_path, days=1)[1], "--sensors", 2))
    ours, again = (line.split("|")[2] for line in capsys.readouterr().out.splitlines()[-2:])
    assert ours == again and 0 < float(ours) < 200
