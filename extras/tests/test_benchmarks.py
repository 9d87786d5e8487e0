"""The benchmarks, at toy sizes."""

import json

import pytest
import torch

import forecast
import pretrain
from extras import bench
from extras.tests.support import words
from harness.store import FILE_BYTES


def test_the_benchmark_compares_models_of_one_size(tmp_path, monkeypatch):
    assert sum(p.numel() for p in bench.PlainAutoencoder(False, 170, 168).parameters()) == 571_404
    times = iter(range(1, 99))
    monkeypatch.setattr(bench, "seconds", lambda step, *_: (step(), next(times))[1])
    monkeypatch.setattr(bench, "SQUARE", 8)
    monkeypatch.setitem(pretrain.RECIPES, "full", dict(tokens=16, dim=8, layers=1))
    monkeypatch.setitem(forecast.RECIPES, "full", dict(dilations=(11,), batch=2))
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
    assert list(result["full"]) == ["full_temporal", "full_spatial", "full_forecast"]
    assert all(cases["float32"]["share_of_peak"] > 0 for cases in result["full"].values())


TOY = bench.Bench("cpu", sensors=4, history=48)


def test_encoding_is_computed_each_time_that_it_is_timed(tmp_path):
    encode = bench.ours("encode", TOY, "float32", False, tmp_path)
    assert bench.operations(encode) == bench.operations(encode) > 0


@pytest.mark.parametrize("name", ["pretrain_spatial", "forecast_epoch"])
def test_a_gpu_is_given_several_steps_between_two_waits(tmp_path, monkeypatch, name):
    monkeypatch.setattr(bench, "_queued", lambda device: 3)
    steps = bench.ours(name, TOY, "float32", False, tmp_path)
    steps()
    assert {int(state["step"]) for state in steps.optimizer.state.values()} == {3}


def test_a_gpus_steps_have_the_sizes_of_the_preset_paper():
    gpu = torch.device("cuda")
    first, second = pretrain.RECIPES["paper"]["batch"], forecast.ForecastArgs.batch
    stored_at_once = FILE_BYTES // (170 * 96 * 2)
    sizes = [bench._windows(name, gpu) for name in bench.STEPS]
    assert sizes == [first, first, stored_at_once, second]


def test_compile_adds_a_row_to_each_training_step(capsys):
    compiled = []

    def run(measure, name, settings, *_):
        compiled.extend([name] * settings.compile)
        return {"seconds": 1.0, "memory_gb": 1.0}

    bench.benchmark(["--compile"], run)
    assert compiled == [name for name in bench.STEPS + bench._FULL_STEPS if name != "encode"]
    assert capsys.readouterr().out.count("+ compile") == 6
