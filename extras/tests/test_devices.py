"""The GPU path, as far as it can be tested without a GPU; and on one, where there is one."""

from collections import defaultdict
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import data
import forecast
import harness.devices
import harness.store
import model
import pretrain
from extras import scale
from extras.measure import one_step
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
from extras.trainer.machine import Machine, Run
from extras.trainer.seams import PAPER_PRESETS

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

        def progress(items, label):
            for item in items:
                with turn(label.split()[0]):
                    yield item

        with monkeypatch.context() as patch, StandIn() as device:
            patch.setattr("harness.experiment.choose_device", lambda wanted: META)
            patch.setattr("harness.experiment.autocast", lambda *_: nullcontext())  # meta has none
            validate = turn("validation")(pretrain.restoration_errors)
            patch.setattr(pretrain, "restoration_errors", validate)
            for module in pretrain, forecast, harness.store, harness.devices:
                patch.setattr(module, "progress", progress)
            stage(*arguments, "--epochs", 1, "--steps", 2, "--overwrite")
        return waits, copies

    return run


@pytest.mark.parametrize("preset", ["small", "paper"])  # samples with Muon, and whole windows
def test_pretrain_py_stays_on_the_device_and_waits_once_an_epoch(tmp_path, on_the_stand_in, preset):
    flags = array_flags(tmp_path, sensors=3, days=2)
    sizes = ["--dim", 20, "--heads", 1, "--layers", 1, "--history", 96]
    waits, copies = on_the_stand_in(stage1, *flags, *sizes, "--preset", preset)
    assert waits["epoch"] == copies["epoch"] == [[]] * 4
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
    assert [len(each) for each in waits["encoding"]] == [1] * 6  # two encoders, three splits
    assert waits["forecasting"][:4] == [[]] * 4  # to validate, and to validate the best
    tested = waits["forecasting"][4:]
    assert [[Path(line).stem for line in each] for each in tested] == [["arrays"] * 2] * 2  # saving
    assert copies["forecasting"] == [[]] * 6  # the representations are there already
    assert metrics(tmp_path / "run/gwnet-temporal-spatial")["test"]["by_horizon"]


@loads_weights
def test_representations_too_large_for_the_device_are_sent_in_each_step(stage_2_there, monkeypatch):
    monkeypatch.setattr(harness.store, "HELD_BYTES", 0)
    _, copies = stage_2_there("--encoders", "temporal", "--dilations", 11)
    assert [len(each) for each in copies["epoch"]] == [1, 1]


# ---- What would go wrong, or be slow, only on a GPU ----------------------------------------------


def test_cudnns_attention_is_turned_off(gpus):
    gpus()
    torch.backends.cuda.enable_cudnn_sdp(True)
    harness.devices.start_processes(torch.device("cuda:0"), "float32")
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
        task.encoders = dict.fromkeys(one_step.MASKS, (168, 96))
        predictor = model.GWNet(task, model.GWNet.Config())
        net = model.Forecaster(predictor, task, 1, forecast.ForecastArgs.mlp_width)
    for weight in net.parameters():
        weight.grad = torch.ones_like(weight)
    optimizer = pretrain.make_optimizer(net, pretrain.TrainingArgs(optimizer="muon"))
    with Products() as products:
        optimizer.step()
    assert 15 <= products.count <= 75  # one shape takes 15


# ---- The general trainer, a step of each model ---------------------------------------------------


@pytest.fixture
def new_job(tmp_path, unfused):
    short = dict(input_len=3, horizon=2)  # fewer turns of the recurrent loops, slow here
    return partial(one_step.simulated_job, tmp_path, 4, 3, device="cpu", dtype="float32", **short)


def devices_of_gradients(step, job, model, *others):
    """Take a step on the stand-in, which must not wait for it."""
    job.machine.device = META
    job.timeline = data.Timeline(job.series, META)
    for module in (model, *others):
        module.to(META)
    reached = set()
    for weight in model.parameters():
        if weight.requires_grad:
            weight.register_hook(lambda gradient: reached.add(gradient.device.type))
    with StandIn() as device:
        step()
    assert not device.waits
    return reached


@pytest.mark.parametrize("preset", ["paper", "quick"])
@pytest.mark.parametrize("mask", ["temporal", "spatial", "mixed", "tsformer"])
def test_a_pretraining_step_stays_on_the_device(new_job, preset, mask):
    job = new_job(preset=preset)
    encoder, step = one_step.pretraining(job, mask, **({"layers": 1} if preset == "paper" else {}))
    assert devices_of_gradients(step, job, encoder) == {"meta"}


@pytest.mark.parametrize("preset", ["small", "quick"])  # each predictor has two forms
@pytest.mark.parametrize("name", ["gwnet", *CLASSES])
def test_a_forecasting_step_stays_on_the_device(new_job, preset, name):
    job = new_job(preset=preset)
    # An encoder's part is the same for every predictor, so most go without.
    masks = {"gwnet": one_step.MASKS, "step": ["tsformer"]}.get(name, [])
    flags = {"layers": 1} if preset == "small" or name == "step" else {}
    encoders = {mask: one_step.pretraining(job, mask, **flags)[0] for mask in masks}
    finetune = name == "gwnet" and not OLD_TORCH  # torch 2.5 cannot recompute on the meta device
    system, step = one_step.forecasting(job, encoders, model=name, finetune=finetune, dropout=0.1)
    assert devices_of_gradients(step, job, system.model, *system.encoders.values()) == {"meta"}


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
    machine = Machine(Run())
    assert (str(machine.device), machine.precision) == ("cuda:1", dtype)
    assert Machine(Run(device="cpu")).precision == ("bfloat16" if native else "float32")


def test_pieces_follow_the_cards_memory_or_the_flag(gpus):
    def pieces(gigabytes, **flags):  # of the paper's step on PEMS08: 4 windows of 170 rows
        gpus(gigabytes)
        return len(list(Machine(Run(**flags)).pieces((), torch.ones(4 * 170), 168 * 384)))

    assert [pieces(24), pieces(4), pieces(24, memory=4)] == [1, 3, 3]
    gpus(24)
    assert Machine(Run()).scaled(24) > 1000 and Machine(Run(device="cpu")).scaled(24) == 24


def test_a_gpu_is_given_many_pieces_before_the_first_is_fetched():
    machine = Machine(Run(device="cpu"))
    machine.cuda = True
    begun = []
    pieces = machine.share(lambda now: begun.append(now) or now, torch.arange(40), 2, "work")
    assert next(pieces).tolist() == [0, 1] and len(begun) == 16
    assert torch.cat(list(pieces)).tolist() == [*range(2, 40)]


@pytest.mark.parametrize("preset, trainer", [("small", "script"), ("quick", "general")])
def test_scale_times_the_trainer_that_users_get(monkeypatch, preset, trainer):
    timed = []

    def seconds(step, *_):
        timed.append(step)
        step()
        return 1.0

    monkeypatch.setattr(scale, "seconds", seconds)
    scale.measure(2, 2, 1, scale.Scale(preset=preset, device="cpu"))
    assert ("script_steps" in timed[1].__module__) == (trainer == "script")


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
    for file in ("temporal.pt", "spatial.pt", "x/best.pt"):
        assert torch.load(tmp_path / "run" / file, weights_only=True)["trainer"] == "script"
    assert_the_cpu_forecasts_the_same(tmp_path / "run/x/best.pt", flags[1])


@needs_gpu
@pytest.mark.parametrize("preset", ["full", "paper"])
def test_a_step_of_the_scripts_never_waits_for_the_gpu(tmp_path, monkeypatch, preset):
    watched = []

    def watch_later_steps(steps, label):
        first, *later = steps
        yield first
        torch.cuda.set_sync_debug_mode("error")  # from here a wait raises
        yield from later
        torch.cuda.set_sync_debug_mode("default")
        watched.append(len(later))

    for script in pretrain, forecast:
        monkeypatch.setattr(script, "progress", watch_later_steps)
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


@needs_gpu
def test_a_step_never_waits_for_the_gpu(tmp_path):
    job = one_step.simulated_job(tmp_path, 4, 3, preset="paper", device="cuda")
    encoder, first = one_step.pretraining(job, "temporal")
    system, second = one_step.forecasting(job, {"temporal": encoder})
    system.build_cache(job)
    for step in (first, second):
        step()
        torch.cuda.set_sync_debug_mode("error")  # from here a wait raises
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert all(p.isfinite().all() for p in system.model.parameters())
