"""Programs that build their own runs from a release's parts. They use its names only."""

import importlib
from dataclasses import asdict
from pathlib import Path

import pytest
import torch

import data
import forecast
import model
import pretrain
from extras.tests.releases import DATA, NAME
from extras.tests.support import OLD_TORCH, assert_trained_alike, metrics, stage1

pytestmark = pytest.mark.usefixtures("stored")
HERE = dict(device="cpu", dtype="float32")


def files(name):
    return [Path(name + suffix) for suffix in (".pt", ".last.pt", ".csv")]


@pytest.mark.parametrize("release", ["46a868d"])
def test_a_program_of_setup_and_training():
    setup = pretrain.Setup(dict(out="quick", preset="quick", **HERE))
    task = setup.task(len(setup.train))
    cfg = pretrain.fit_history(model.EncoderConfig(dim=8, layers=1), 0, task, "")
    encoder = model.Autoencoder("temporal", cfg, task)
    header = dict(kind="encoder", config=asdict(cfg), task=asdict(task))
    schedule = pretrain.Schedule(3, 20, lr=1e-2)
    training = pretrain.Training(encoder, schedule, setup, header, files("a"))
    pretrain.train(encoder, pretrain.Pretraining(), setup, training)
    assert training.finished() and training.log[-1]["val_mae"] < training.log[0]["val_mae"]
    assert pretrain.validate(encoder, setup)["val_mae"] == training.log[-1]["val_mae"]

    saved = pretrain.load_checkpoint(Path("quick", NAME, "best.pt"), "forecaster")
    system = forecast.System(saved, setup.machine)
    system.build_cache(setup)
    scores = data.score(system.forecasts(setup.timeline, setup.test, "testing"))
    assert scores["mae"] == pytest.approx(metrics(Path("quick", NAME))["test"]["mae"], rel=1e-4)
    training = pretrain.Training(system.model, pretrain.Schedule(1, 20), setup, saved, files("b"))
    forecast.train(system, setup, training)
    assert training.best()["val_mae"] < metrics(Path("quick", NAME))["val"]["mae"]


@pytest.mark.parametrize("release", ["5efd167"])
def test_a_program_of_job_and_record():
    sizes = dict(dim=8, layers=1, heads=2, expand=3, dropout=0.0, history=48, epochs=2, steps=3)
    series = dict(data="readings.npy", graph="road.npy", interval="1h", start_time="2024-01-01")
    Path("own").mkdir()
    job = pretrain.Job(dict(out="own", preset="paper", **series, **sizes, **HERE))
    for mask in ("temporal", "spatial"):
        encoder, sampler, record, _ = pretrain.plan(mask, job)
        assert isinstance(encoder, pretrain.PaperEncoder) and isinstance(sampler, pretrain.Rows)
        encoder.prepare(job)
        pretrain.train_encoder(encoder, sampler, job, record)
        assert record.finished()
        assert pretrain.validate_encoder(encoder, job)["val_mae"] == record.log[-1]["val_mae"]
        if not OLD_TORCH:
            assert_trained_alike(f"own/{mask}.last.pt", f"paper/{mask}.last.pt")

    saved = pretrain.load_checkpoint(Path("paper", NAME, "best.pt"), "forecaster")
    stored = metrics(Path("paper", NAME))
    restored = pretrain.restore_encoder(saved["encoders"]["temporal"], "temporal")
    assert isinstance(restored, model.MaskedAutoencoder)
    system = forecast.System(saved, job.machine)
    system.build_cache(job)
    scores = data.score(system.forecasts(job.timeline, job.test, "testing"))
    assert scores["mae"] == pytest.approx(stored["test"]["mae"], rel=1e-4)

    header = {name: value for name, value in saved.items() if name != "weights"}
    header["config"] = asdict(system.stage)
    record = forecast.Record(
        system.model, forecast.Schedule(1, 20, lr=1e-2), job, header, files("b")
    )
    forecast.train_forecaster(system, job, record)
    assert record.finished() and record.best()["val_mae"] < stored["val"]["mae"]


@pytest.mark.parametrize("release", ["5efd167"])
def test_a_program_that_takes_single_steps(tmp_path):
    one_step = importlib.import_module("extras.one_step")
    job = one_step.simulated_job(tmp_path, 3, 2, preset="paper", **HERE)
    encoder, step = one_step.pretraining(job, "temporal", dim=8, layers=1, history=48)
    before = encoder.output.weight.clone()
    assert step().isfinite() and not encoder.output.weight.equal(before)
    system, step = one_step.forecasting(job, {"temporal": encoder}, channels=2)
    before = system.model.predictor.output.weight.clone()
    assert step().isfinite() and not system.model.predictor.output.weight.equal(before)


@pytest.mark.parametrize("release", ["46a868d"])
def test_a_program_that_takes_single_steps_of_the_older_loops(tmp_path):
    steps = importlib.import_module("extras.steps")
    setup = steps.simulated_setup(tmp_path, 3, 4, preset="quick", **HERE)
    encoder = steps.autoencoder(setup, "temporal", dim=8, layers=1)
    before = encoder.output.weight.clone()
    step = steps.pretraining_step(setup, encoder, tokens=64)
    step()
    step()
    assert not encoder.output.weight.equal(before)
    system, settings = steps.system(setup, [encoder], channels=2)
    before = system.model.predictor.output.weight.clone()
    steps.forecasting_step(setup, system, settings)()
    assert not system.model.predictor.output.weight.equal(before)


@pytest.mark.parametrize("release", ["46a868d"])
def test_a_program_that_stores_representations():
    setup = pretrain.Setup(dict(out="quick", preset="quick", **HERE))
    saved = pretrain.load_checkpoint(Path("quick", NAME, "best.pt"), "forecaster")
    system = forecast.System(saved, setup.machine)
    windows = torch.cat([setup.train, setup.val, setup.test])
    computed = []

    def compute(name):
        computed.append(name)
        return (system.represent(name, setup.timeline, now) for now in windows.split(100))

    cache = importlib.import_module("extras.cache")
    for _ in range(2):
        readers = cache.stored(setup, system.encoders, 1, compute)
    assert computed == ["temporal", "spatial"]  # once each
    rows = torch.tensor([0, 150, len(windows) - 1])
    for name, read in readers.items():
        torch.testing.assert_close(
            read(rows), system.represent(name, setup.timeline, windows[rows])
        )


@pytest.mark.parametrize("release", ["46a868d"])
def test_a_programs_own_autoencoder_and_training_are_the_ones_that_run():
    calls = []

    class Own(model.Autoencoder):
        def forward(self, history, visible, hidden):
            calls.append("forward" if self.training else "validate")
            return super().forward(history, visible, hidden)

    class Watched(pretrain.Training):
        def backward(self, loss):
            calls.append("backward")
            losses.append(loss.item())
            super().backward(loss)

        def step(self):
            calls.append("step")
            super().step()

    losses = []
    setup = pretrain.Setup(dict(out="quick", preset="quick", **HERE))
    task = setup.task(len(setup.train))
    cfg = pretrain.fit_history(model.EncoderConfig(dim=8, layers=1), 0, task, "")
    encoder = Own("spatial", cfg, task)
    header = dict(kind="encoder", config=asdict(cfg), task=asdict(task))
    training = Watched(encoder, pretrain.Schedule(1, 2), setup, header, files("a"))
    pretrain.train(encoder, pretrain.Pretraining(tokens=30), setup, training)
    assert calls[:7] == [*["forward", "backward", "step"] * 2, "validate"]
    assert training.log[0]["train_loss"] == pytest.approx(sum(losses) / 2)


@pytest.mark.parametrize("release", ["5efd167"])
def test_a_portable_encoder_is_no_autoencoder_and_the_error_names_the_flags():
    saved = pretrain.load_checkpoint(Path("quick/temporal.pt"), "encoder")
    task = model.Task(**saved["task"])
    cfg = pretrain.build(model.EncoderConfig, saved["config"])
    advice = "portable.*load_pretrained.*--preset quick --by-day"
    with pytest.raises(data.UserError, match=advice):
        model.Autoencoder("temporal", cfg, task)
    settled = model.Autoencoder("temporal", pretrain.fit_history(cfg, 0, task, ""), task)
    with pytest.raises(data.UserError, match=advice):
        settled.load_state_dict(saved["weights"])

    advised = "--preset quick --by-day --masks temporal --epochs 1 --steps 1"
    stage1(*DATA.split(), *advised.split(), "--out", "old")
    saved = pretrain.load_checkpoint(Path("old/temporal.pt"), "encoder")
    cfg = pretrain.build(model.EncoderConfig, saved["config"])
    model.Autoencoder("temporal", cfg, task).load_state_dict(saved["weights"])
