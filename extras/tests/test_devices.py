"""The GPU path, as far as it can be tested without a GPU; and on one, where there is one."""

from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import data
import forecast
import harness.devices
import harness.processes
import harness.record
import harness.store
import model
import pretrain
from extras.check_device import PAPER_PRESETS
from extras.measure import steps
from extras.predictors import CLASSES
from extras.tests.stand_in import META, StandIn
from extras.tests.support import (
    BRIEF,
    OLD_TORCH,
    PAPERS,
    SLIM,
    TINY,
    array_flags,
    help_text,
    metrics,
    same_weights,
    stage1,
    stage2,
)
from harness.devices import Machine

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture
def unfused(monkeypatch):
    """Adam's fused kernel has no meta version, and its plain one is slow there."""

    def plain(weights, lr, *_, **__):
        return torch.optim.SGD(weights, lr)

    for name in ("Adam", "AdamW"):
        monkeypatch.setattr(torch.optim, name, plain)


def test_the_stand_in_catches_strays_waits_and_copies():
    with StandIn() as device:
        x = torch.ones(3, device=META)
        torch.ones(3).to(META, non_blocking=True)
        x.copy_(torch.ones(3), non_blocking=True)
        assert not device.waits and len(device.copies) == 2
        with pytest.raises(AssertionError, match="mixes"):
            x[torch.arange(2)]
        bool(x[0]), x.cpu(), x.tolist(), x[x > 0]
        torch.ones(3).to(META), torch.tensor([1], device=META), x.new_tensor([1])
    assert len(device.waits) == 7 and all("test_devices.py" in wait for wait in device.waits)
    assert len(device.copies) == 5


# ---- The scripts, from start to end --------------------------------------------------------------


@pytest.fixture
def on_the_stand_in(monkeypatch, unfused):
    """A function that runs a script there.

    It gives the waits, and the copies from the host, in each turn of each kind of loop.
    """

    def run(stage, *arguments):
        waits = defaultdict(list)
        copies = defaultdict(list)

        @contextmanager
        def turn(kind):
            waited, copied = len(device.waits), len(device.copies)
            yield
            waits[kind].append(device.waits[waited:])
            copies[kind].append(device.copies[copied:])

        def progress(items, label, repeats=0):
            for item in items:
                with turn(label.split()[0]):
                    yield item

        with monkeypatch.context() as patch, StandIn() as device:
            patch.setattr(harness.devices, "choose_device", lambda wanted: META)
            validate = turn("validation")(pretrain.Encoder.validate)
            patch.setattr(pretrain.Encoder, "validate", validate)
            for module in harness.record, harness.store, harness.processes:
                patch.setattr(module, "progress", progress)
            stage(*arguments, "--epochs", 1, "--steps", 2, "--overwrite")
        return waits, copies

    return run


@pytest.mark.parametrize("preset", ["small", "paper"])  # samples with Muon, and whole windows
def test_pretrain_py_stays_on_the_device_and_waits_once_an_epoch(tmp_path, on_the_stand_in, preset):
    flags = array_flags(tmp_path, sensors=3, days=2)
    sizes = ["--dim", 20, "--heads", 1, "--layers", 1, "--history", 96]
    waits, copies = on_the_stand_in(stage1, *flags, *sizes, "--preset", preset)
    assert waits["epoch"] == [[]] * 4
    assert all(len(step) <= 4 for step in copies["epoch"])  # its random draws
    assert [len(each) for each in waits["validation"]] == [1, 1]


@pytest.fixture
def stage_2_there(tmp_path, on_the_stand_in):
    flags = [*array_flags(tmp_path, sensors=3, days=2), "--split", "18:1:1"]
    stage1(*flags, *TINY, "--epochs", 0)
    return partial(on_the_stand_in, stage2, *flags, *PAPERS, *SLIM, "--curriculum", 1)


loads_weights = pytest.mark.filterwarnings("ignore:.*copying from a non-meta parameter")


@loads_weights
def test_forecast_py_stays_on_the_device_and_waits_once_a_piece_of_encoding(
    tmp_path, stage_2_there
):
    waits, copies = stage_2_there()
    assert waits["epoch"] == copies["epoch"] == [[]] * 2
    assert [len(each) for each in waits["encoding"]] == [1, 1]  # a file for each encoder
    assert waits["validating"] == [[]] * 2  # after the epoch, and the best again
    assert [[Path(line).stem for line in each] for each in waits["testing"]] == [["arrays"] * 2]
    assert copies["validating"] + copies["testing"] == [[]] * 3  # the representations are there
    assert metrics(tmp_path / "run/gwnet-temporal-spatial")["test"]["by_horizon"]


@loads_weights
def test_representations_too_large_for_the_device_are_sent_in_each_step(stage_2_there, monkeypatch):
    monkeypatch.setattr(harness.store, "HELD_BYTES", 0)
    # The stand-in holds no values, so it cannot say which windows are wanted.
    monkeypatch.setattr(harness.store.Store, "read", lambda _, now: torch.zeros(len(now), 3, 8))
    _, copies = stage_2_there("--encoders", "temporal", "--dilations", 11)
    assert [len(each) for each in copies["epoch"]] == [1, 1]


# ---- What would go wrong, or be slow, only on a GPU ----------------------------------------------


def test_cudnns_attention_is_turned_off(gpus):
    gpus()
    torch.backends.cuda.enable_cudnn_sdp(True)
    Machine({"device": "cuda"})
    assert not torch.backends.cuda.cudnn_sdp_enabled()


def test_a_single_key_gives_muon_no_noise_to_enlarge():
    torch.manual_seed(0)
    mae = model.MaskedAutoencoder("temporal", model.AutoencoderConfig(layers=1, dropout=0.0))
    layer = mae.encoder.layers[0]
    query, key_value = layer.query.weight.clone(), layer.key_value.weight.clone()
    mae(torch.randn(4, 24, 6)).backward()  # of two patches, one is visible
    assert not layer.query.weight.grad.any()
    pretrain.make_optimizer(mae, pretrain.TrainingArgs(optimizer="muon")).step()
    assert torch.equal(layer.query.weight, query)
    assert not torch.equal(layer.key_value.weight, key_value)


@pytest.mark.parametrize("stage", [stage1, stage2])
def test_the_help_promises_a_repeat_only_on_a_cpu(stage):
    said = " ".join(help_text(stage).split()).rpartition("--seed SEED")[2].partition("(default")[0]
    assert "on a CPU, a seed repeats" in said and "On a GPU, rounding differs" in said


class Products(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.overloadpacket.__name__.rstrip("_").endswith("mm")
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("stage", [1, 2])
def test_muon_takes_at_most_75_products_a_step_at_the_papers_size(stage):
    net = model.MaskedAutoencoder("temporal")
    if stage == 2:
        task = model.Task(170, 12, 12, 300, 288, 7, 0.0, 1.0, 1000, graph=torch.eye(170))
        task.encoders = dict.fromkeys(("temporal", "spatial"), (168, 96))
        predictor = model.GWNet(task, model.GWNet.Config())
        net = model.Forecaster(predictor, task, 1, forecast.ForecastArgs.mlp_width)
    for weight in net.parameters():
        weight.grad = torch.ones_like(weight)
    optimizer = pretrain.make_optimizer(net, pretrain.TrainingArgs(optimizer="muon"))
    with Products() as products:
        optimizer.step()
    assert 15 <= products.count <= 75  # one shape takes 15


# ---- A step of each model ------------------------------------------------------------------------


@pytest.fixture
def tiny(tmp_path, unfused):
    short = dict(input_len=3, horizon=2)  # fewer turns of the recurrent loops, slow here
    return steps.simulated_flags(tmp_path, 4, 3) | short | dict(device="cpu", dtype="float32")


def devices_of_gradients(step, *others):
    """Take a step on the stand-in, which must not wait for it."""
    run = step.run
    run.machine.device = META
    run.timeline = data.Timeline(run.series, META)
    for module in (step.model, *others):
        module.to(META)
    reached = set()
    for weight in step.model.parameters():
        if weight.requires_grad:
            weight.register_hook(lambda gradient: reached.add(gradient.device.type))
    with StandIn() as device:
        step()
    assert not [line for line in device.waits if "forecast.py" not in line]  # one an epoch
    assert len(device.waits) <= 1
    return reached


@pytest.mark.parametrize("preset", ["paper", "quick"])
@pytest.mark.parametrize("mask", ["temporal", "spatial", "mixed", "tsformer"])
def test_a_pretraining_step_stays_on_the_device(tiny, preset, mask):
    sizes = {"layers": 1} if preset == "paper" else {}
    step = steps.pretraining(tiny | sizes | {"preset": preset}, mask)
    assert devices_of_gradients(step) == {"meta"}


@pytest.mark.parametrize("preset", ["small", "quick"])  # each predictor has two forms
@pytest.mark.parametrize("name", ["gwnet", *CLASSES])
def test_a_forecasting_step_stays_on_the_device(tiny, preset, name):
    tiny |= {"preset": preset}
    # An encoder's part is the same for every predictor, so most go without.
    masks = {"gwnet": ("temporal", "spatial"), "step": ("tsformer",)}.get(name, ())
    if masks:
        sizes = {"layers": 1} if preset == "small" or name == "step" else {}
        steps.run_command(pretrain.pretrain, tiny | sizes | dict(masks=masks, epochs=0))
    finetune = name == "gwnet" and not OLD_TORCH  # torch 2.5 cannot recompute on the meta device
    flags = dict(model=name, encoders=masks or ("none",), finetune=finetune, dropout=0.1)
    system, step = steps.forecasting(tiny | flags)
    system.tables.clear()
    assert devices_of_gradients(step, *system.encoders.values()) == {"meta"}


def test_a_cpu_cuts_a_step_to_suit_its_cache_and_a_gpu_does_not(gpus):
    def sizes(device):
        pieces = Machine({"device": device}).pieces([torch.ones(97)], torch.ones(97), cached=24)
        return [len(rows) for (rows,), _ in pieces]

    gpus()
    assert sizes("cuda") == [97] and sizes("cpu") == [20, 20, 19, 19, 19]


# ---- Compiling, precision, pieces, and a real GPU ------------------------------------------------


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that --compile makes."""
    made, compile = [], torch.compile
    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda net: compile(net, backend=lambda g, _: made.append(g) or g)
    )
    return made


@pytest.mark.parametrize(
    "preset, mask",
    [([*TINY, "--dropout", 0.1], "temporal"), (TINY, "spatial"), (BRIEF, "spatial")],
    ids=["temporal", "spatial", "portable"],  # the portable spatial encoder holds the temporal one
)
def test_compile_makes_one_graph_of_stage_1(tmp_path, graphs, preset, mask):
    flags = [*array_flags(tmp_path, sensors=3, days=2), "--split", "48:1:1"]
    stage1(*flags, *preset, "--masks", mask, "--tokens", 200, "--compile")
    assert len(graphs) == 1  # over all its steps and epochs


@pytest.mark.parametrize("name", ["gwnet", *CLASSES])
def test_compile_makes_a_steady_number_of_graphs_of_stage_2(tmp_path, graphs, name):
    flags = [*array_flags(tmp_path, sensors=3, days=3), "--input-len", 2, "--horizon", 2]
    flags += ["--split", "48:1:1"]
    mask = {"step": "tsformer", "gwnet": "temporal", "stid": "temporal"}.get(name, "none")
    if mask != "none":
        stage1(*flags, *(BRIEF if name == "gwnet" else TINY), "--masks", mask, "--steps", 1)
    stage2(*flags, *BRIEF, "--model", name, "--encoders", mask, "--compile")
    broken_up = name == "step" or OLD_TORCH  # STEP encodes midway, and torch 2.5 traces less
    assert 1 <= len(graphs) <= (3 if broken_up else 1)  # over 6 steps


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision_trains_and_resumes(tmp_path, monkeypatch, dtype):
    flags = [*array_flags(tmp_path, sensors=2, days=1), "--device", "cpu"]
    stage1(*flags, *TINY, "--dropout", 0.1, "--dtype", dtype)
    flags += [*PAPERS, *SLIM, "--steps", 12, "--lr", 0.02]
    stage2(*flags, "--name", "half", "--dtype", dtype)
    stage2(*flags, "--name", "full", "--dtype", "float32")
    stage2(*flags, "--name", "untrained", "--dtype", dtype, "--lr", 0)
    half, full, untrained = (
        metrics(tmp_path / "run" / name)["val"]["mae"] for name in ("half", "full", "untrained")
    )
    assert half != full and untrained - half > 0.5 * (untrained - full) > 0

    rename = Path.replace

    def stop_after_an_epoch(source, target):
        rename(source, target)
        if target.name == "last.pt" and len(torch.load(target, weights_only=True)["log"]) == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_after_an_epoch)
        stage2(*flags, "--name", "resumed", "--dtype", dtype)
    stage2(*flags, "--name", "resumed", "--dtype", dtype, "--resume")
    files = [tmp_path / "run" / name / "last.pt" for name in ("half", "resumed")]
    assert same_weights(*files)
    unbroken, resumed = (torch.load(file, weights_only=True)["scaler"] for file in files)
    assert unbroken == resumed and bool(resumed) == (dtype == "float16")  # the loss's scale


@pytest.mark.parametrize("native, dtype", [(True, "bfloat16"), (False, "float16")])
def test_the_device_and_precision_are_chosen_by_the_hardware(gpus, monkeypatch, native, dtype):
    gpus(bfloat16=native)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native, raising=False)
    monkeypatch.setenv("LOCAL_RANK", "1")
    machine = Machine({})
    assert (str(machine.device), machine.dtype) == ("cuda:1", dtype)
    assert Machine({"device": "cpu"}).dtype == ("bfloat16" if native else "float32")


def assert_the_cpu_forecasts_the_same(best, readings):
    recent = dict(data=readings, start_time="2024-01-01", dtype="float32")
    gpu, cpu = (forecast.predict(best, device=d, **recent).values for d in ("cuda", "cpu"))
    assert abs(gpu - cpu).mean() < 1


@needs_gpu
@pytest.mark.parametrize("dtype", ["auto", "bfloat16", "float16"])
@pytest.mark.parametrize("preset", PAPER_PRESETS)
def test_the_scripts_on_a_gpu_and_then_on_the_cpu(tmp_path, preset, dtype):
    flags = [*array_flags(tmp_path, days=18), "--split", "498:1:1", "--preset", preset]
    flags += ["--device", "cuda", "--dtype", dtype, "--epochs", 2, "--steps", 3]
    stage1(*flags)
    stage2(*flags, "--name", "x", "--stride", 100)
    assert_the_cpu_forecasts_the_same(tmp_path / "run/x/best.pt", flags[1])


@needs_gpu
@pytest.mark.parametrize("preset", ["full", "paper"])
def test_a_step_of_the_scripts_never_waits_for_the_gpu(tmp_path, monkeypatch, preset):
    watched = []

    def watch_later_steps(numbers, *_):
        first, *later = numbers
        yield first
        torch.cuda.set_sync_debug_mode("error")  # from here a wait raises
        yield from later
        torch.cuda.set_sync_debug_mode("default")
        watched.append(len(later))

    monkeypatch.setattr(harness.record, "progress", watch_later_steps)
    flags = [*array_flags(tmp_path, days=8), "--split", "198:1:1", "--preset", preset]
    flags += ["--device", "cuda", "--dtype", "bfloat16", "--epochs", 1, "--steps", 3]
    try:
        stage1(*flags, "--history", 96)
        stage2(*flags)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert watched == [2] * 3  # two encoders, and stage 2


@needs_gpu
@pytest.mark.parametrize("dtype", ["auto", "float16", "float32"])
@pytest.mark.parametrize("name", ["gwnet", *CLASSES])
def test_on_a_gpu_and_then_on_the_cpu(tmp_path, name, dtype):
    flags = [*array_flags(tmp_path), "--device", "cuda", "--dtype", dtype]
    stage1(*flags, *TINY, "--masks", "tsformer", "spatial")
    stage2(*flags, *BRIEF, "--model", name, "--encoders", "tsformer", "spatial", "--name", "x")
    assert_the_cpu_forecasts_the_same(tmp_path / "run/x/best.pt", flags[1])
