"""The GPU path, as far as it can be tested without a GPU; and on one, where there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import data
import forecast
import pretrain
from extras import steps
from extras.predictors import CLASSES
from extras.tests.support import BRIEF, SMALL, array_flags, metrics, stage1, stage2

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
TRANSFERS = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)


class OneDevice(TorchDispatchMode):
    """Fails any operation that mixes a CPU tensor with the device's. CUDA allows some such, but waits for each."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        devices = {t.device.type for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim}
        assert len(devices) < 2 or operation in TRANSFERS, f"{operation} mixes {devices}"
        return operation(*args, **(kwargs or {}))


@pytest.fixture(params=["quick", "paper"])
def meta(request, tmp_path, monkeypatch):
    """A run on the meta device. Its tensors hold no values, so a step that would wait for a GPU's raises here."""
    setup = steps.simulated_setup(tmp_path, 4, 3, preset=request.param, device="cpu", dtype="float32")
    setup.machine.device = torch.device("meta")
    setup.timeline = data.Timeline(setup.series, setup.machine.device)
    for name in ("Adam", "AdamW"):  # the fused kernels have no meta version
        monkeypatch.setattr(torch.optim, name, lambda weights, lr, **_: torch.optim.SGD(weights, lr))
    return setup


def test_the_meta_device_catches_strays_and_waits():
    with OneDevice(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(3, device="meta")[torch.arange(2)]
    with pytest.raises(RuntimeError):
        bool(torch.ones(1, device="meta"))


@pytest.mark.parametrize("mask", ["temporal", "spatial", "mixed", "tsformer"])
def test_a_pretraining_step_stays_on_the_device(meta, mask):
    model = steps.autoencoder(meta, mask, layers=1)
    step, reached = steps.pretraining_step(meta, model), []
    model.patch_embedding.weight.register_hook(lambda gradient: reached.append(gradient.device.type))
    with OneDevice():
        step()
    assert reached == ["meta"]


@pytest.mark.parametrize("name", ["gwnet", *CLASSES])
def test_a_forecasting_step_stays_on_the_device(meta, name):
    encoders = [steps.autoencoder(meta, mask, layers=1) for mask in ("tsformer", "spatial")]
    meta.data.horizon = meta.data.input_len = 2  # fewer turns of the recurrent loops, which are slow here
    system, settings = steps.system(meta, encoders, model=name)
    step, reached = steps.forecasting_step(meta, system, settings), []
    system.model.mlps["spatial"][0].weight.register_hook(lambda gradient: reached.append(gradient.device.type))
    with OneDevice():
        step()
    assert reached == ["meta"]


@pytest.mark.parametrize("preset", ["quick", "paper"])
def test_compile_makes_one_graph_of_a_step(tmp_path, monkeypatch, preset):
    graphs, compile = [], torch.compile
    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda net: compile(net, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    )
    flags = [*array_flags(tmp_path, sensors=3, days=3), *BRIEF, "--preset", preset, "--compile"]
    stage1(*flags, "--layers", 1, "--dim", 8, "--masks", "temporal", "--history", 312)
    stage2(*flags, "--encoders", "temporal", "--dilations", 6, 5)
    assert len(graphs) == 2  # one for each stage, over all its steps and epochs


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision_trains_and_resumes(tmp_path, dtype):
    flags = [*array_flags(tmp_path, sensors=2, days=1), "--dtype", dtype, "--device", "cpu"]
    stage1(*flags, *SMALL, "--layers", 1, "--history", 24)
    for more in ([], ["--resume"]):
        stage2(*flags, *BRIEF, "--name", "x", *more)
    scaler = torch.load(tmp_path / "run/x/last.pt", weights_only=True)["states"][0]
    assert metrics(tmp_path / "run/x")["val"]["mae"] < 200 and bool(scaler) == (dtype == "float16")


@pytest.mark.parametrize("native, dtype", [(True, "bfloat16"), (False, "float16")])
def test_the_device_and_precision_are_chosen_by_the_hardware(monkeypatch, native, dtype):
    for name, answer in dict(is_available=True, device_count=2, set_device=None, is_bf16_supported=native).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    monkeypatch.setattr(torch, "set_float32_matmul_precision", (asked := []).append)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    monkeypatch.setenv("LOCAL_RANK", "1")
    machine = pretrain.Machine(pretrain.Run())
    assert (str(machine.device), machine.precision, asked) == ("cuda:1", dtype, ["high"])
    assert pretrain.Machine(pretrain.Run(device="cpu")).precision == ("bfloat16" if native else "float32")


@needs_gpu
@pytest.mark.parametrize("dtype", ["auto", "float16", "float32"])
@pytest.mark.parametrize("name", ["gwnet", *CLASSES])
def test_on_a_gpu_and_then_on_the_cpu(tmp_path, name, dtype):
    flags = [*array_flags(tmp_path), "--device", "cuda", "--dtype", dtype]
    stage1(*flags, *SMALL, "--masks", "tsformer", "spatial")
    stage2(*flags, *BRIEF, "--model", name, "--encoders", "tsformer", "spatial", "--name", "x")
    recent = dict(data=flags[1], start_time="2024-01-01", dtype="float32")
    gpu, cpu = (forecast.predict(tmp_path / "run/x/best.pt", device=d, **recent).values for d in ("cuda", "cpu"))
    assert abs(gpu - cpu).mean() < 1


@needs_gpu
def test_a_step_never_waits_for_the_gpu(tmp_path):
    setup = steps.simulated_setup(tmp_path, 4, 3, preset="paper", device="cuda")
    encoder = steps.autoencoder(setup, "temporal")
    system, settings = steps.system(setup, [encoder])
    system.build_cache(setup)
    for step in (steps.pretraining_step(setup, encoder), steps.forecasting_step(setup, system, settings)):
        step()
        torch.cuda.set_sync_debug_mode("error")  # from here a wait raises
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert all(p.isfinite().all() for p in system.model.parameters())
