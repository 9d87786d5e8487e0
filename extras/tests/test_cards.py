"""What must not depend on the card: its size, its precision, and a move to another in mid-run."""

import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import pretrain
from extras.compat.layers import Layer, attend
from extras.predictors.staeformer import OuterDropoutLayer
from extras.tests.releases import DATA, HERE
from extras.tests.support import (
    BRIEF,
    PAPERS,
    SLIM,
    TINY,
    array_flags,
    refusal,
    stage1,
    stage2,
    stopped_in_epoch,
)
from model import GWNet, MaskedAutoencoder

MANY = 70_000  # sequences. CUDA's attention kernels take 65,535
both_trainers = pytest.mark.parametrize(
    "trainer", [[], ["--memory", 1]], ids=["script", "general trainer"]
)


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [*array_flags(tmp_path, sensors=3, days=2), "--device", "cpu"]


def load(path):
    return torch.load(path, weights_only=True)


# ---- The card's size -----------------------------------------------------------------------------


@pytest.fixture
def attended(monkeypatch):
    """The number of sequences in each call of the fused attention, which here only passes on."""
    sizes = []

    def spy(q, k, v, **_):
        sizes.append(len(q))
        return q

    monkeypatch.setattr(F, "scaled_dot_product_attention", spy)
    return sizes


@pytest.mark.parametrize(
    "call",
    [
        lambda x: OuterDropoutLayer(4, 1, 4, 0.0)(x),
        lambda x: Layer(4, 1, 4, 0.0, pre_norm=True)(x),
        lambda x: attend(*[x[:, None]] * 3),
    ],
    ids=["staeformer", "released layer", "released function"],
)
def test_no_layer_gives_attention_too_many_sequences(attended, call):
    call(torch.zeros(MANY, 2, 4))
    assert sum(attended) == MANY and max(attended) <= 65_535


@pytest.mark.parametrize("trainer", [[], ["--memory", 80]], ids=["script", "general trainer"])
def test_nor_does_a_large_step(flags, attended, trainer):
    sizes = ["--history", 4, "--patch-len", 2, "--dim", 4, "--heads", 1, "--tokens", 2 * MANY]
    step = ["--epochs", 1, "--masks", "temporal", "--dtype", "float32"]
    stage1(*flags, *TINY, *sizes, *step, *trainer)
    assert sum(attended[:2]) == MANY and max(attended) <= 65_535


@pytest.mark.parametrize("preset", [TINY, [*BRIEF, "--tokens", 64]], ids=["paper's", "portable"])
def test_the_same_weights_get_the_same_validation_score_in_any_memory(flags, preset):
    scores = []
    for memory in [], ["--memory", 0.01], ["--memory", 80]:
        untrained = ["--lr", 0, "--epochs", 1, "--steps", 1, "--masks", "temporal"]
        stage1(*flags, *preset, *untrained, *memory, "--split", "8:1:1", "--overwrite")
        scores.append(load("run/temporal.last.pt")["log"][-1]["val_mae"])
    assert scores == pytest.approx([scores[0]] * 3, rel=1e-4)


def run_out_of_memory_in(monkeypatch, kind, method, training):
    usual = getattr(kind, method)

    def fail(model, *arguments):
        if model.training == training:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return usual(model, *arguments)

    monkeypatch.setattr(kind, method, fail)


@both_trainers
def test_when_memory_runs_out_the_advice_is_the_flag_that_helps(flags, capsys, trainer):
    def advice(stage, kind, method, training, *more):
        with pytest.MonkeyPatch.context() as patch:
            run_out_of_memory_in(patch, kind, method, training)
            said = refusal(capsys, stage, *flags, *trainer, *more, "--overwrite")
        assert "memory ran out" in said and "disk" not in said
        return said

    helps = "--memory 0.5" if trainer else "--accumulate"
    assert helps in advice(stage1, MaskedAutoencoder, "embed", True, *TINY)
    stage1(*flags, *TINY, "--overwrite")
    helps = "--memory 0.5" if trainer else "if encoding, --memory 1"
    assert helps in advice(stage2, MaskedAutoencoder, "embed", False, *PAPERS)
    assert "--accumulate" in advice(stage2, GWNet, "hidden", True, *PAPERS)


def test_memory_that_runs_out_while_the_cache_is_written_is_not_blamed_on_the_disk(
    flags, monkeypatch, capsys
):
    stage1(*flags, *TINY)
    represent = MaskedAutoencoder.represent

    def fail_on_many(model, history, *arguments):
        if len(history) > 3:  # more than the one window that probes the cache
            raise torch.OutOfMemoryError("CUDA out of memory")
        return represent(model, history, *arguments)

    monkeypatch.setattr(MaskedAutoencoder, "represent", fail_on_many)
    assert "--memory 8 or less" in refusal(capsys, stage2, *flags, *PAPERS, "--memory", 16)
    assert not list(Path("run/cache").glob("*.raw")) + list(Path("run/cache").glob(".*.tmp"))
    with pytest.raises(torch.OutOfMemoryError):  # a program can still catch it
        stage2(*flags, *PAPERS, "--memory", 16)


# ---- Its precision -------------------------------------------------------------------------------


@both_trainers
@pytest.mark.parametrize("layer", ["output", "end"], ids=["AdamW's", "Muon's"])
def test_if_any_gradient_overflows_in_float16_no_weight_moves(flags, monkeypatch, trainer, layer):
    build, start = GWNet.__init__, {}

    def overflowing(net, task, cfg):
        build(net, task, cfg)
        assert (net.end.weight is pretrain.inner_matrices(net)[-1]) and net.output.out_features < 16
        start.update({name: weight.clone() for name, weight in net.named_parameters()})
        getattr(net, layer).weight.register_hook(lambda gradient: gradient + math.inf)

    monkeypatch.setattr(GWNet, "__init__", overflowing)
    scaler = torch.amp.GradScaler  # from a scale at which no other gradient overflows
    monkeypatch.setattr(torch.amp, "GradScaler", lambda *a, **k: scaler(*a, init_scale=1.0, **k))
    float16 = ["--dtype", "float16", "--optimizer", "muon", "--clip", 5, "--split", "8:1:1"]
    stage2(*flags, *PAPERS, *SLIM, *float16, *trainer, "--encoders", "none", "--epochs", 1)
    reached = load("run/gwnet-none/last.pt")["weights"]
    assert all(reached[f"predictor.{name}"].equal(weight) for name, weight in start.items())


# ---- A move to another card ----------------------------------------------------------------------


def has_bfloat16(monkeypatch, native):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native, raising=False)


@both_trainers
def test_resume_with_overwrite_keeps_a_run_whose_precision_the_machine_chose(
    flags, monkeypatch, trainer
):
    first = [*flags, *TINY, *trainer]
    second = [*flags, *PAPERS, *SLIM, *trainer]
    has_bfloat16(monkeypatch, False)
    stage1(*first)
    with stopped_in_epoch(2):
        stage2(*second)
    encoder = Path("run/temporal.pt").read_bytes()
    begun = load("run/gwnet-temporal-spatial/last.pt")["log"]

    has_bfloat16(monkeypatch, True)
    stage1(*first, "--resume", "--overwrite")
    stage2(*second, "--resume", "--overwrite")
    log = load("run/gwnet-temporal-spatial/last.pt")["log"]
    assert Path("run/temporal.pt").read_bytes() == encoder
    assert len(log) == 2 and log[:1] == begun  # its seconds too


@both_trainers
def test_an_encoder_that_had_not_begun_is_resumed_as_it_was_planned(flags, monkeypatch, trainer):
    with stopped_in_epoch(2):
        stage1(*flags, *TINY, *trainer)
    planned = load("run/spatial.last.pt")["config"]
    for module in "harness.experiment", "extras.trainer.job":  # as for a benchmark on a GPU
        monkeypatch.setattr(f"{module}.choose_preset", lambda *_: "paper")
    stage1(*flags, *trainer, "--resume")
    assert load("run/spatial.pt")["config"] == planned and planned["dim"] == 8


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize("release", ["46a868d"])
@pytest.mark.parametrize("preset", ["quick", "paper"])
@pytest.mark.parametrize("typed", [True, False], ids=["same command", "only --resume"])
def test_a_released_run_gets_the_second_encoder_that_its_release_would_have(preset, typed):
    run = Path(f"{preset}-stopped")
    for path in run.glob("spatial.*"):
        path.unlink()
    sizes = "--dim 8 --layers 1 --heads 2 --expand 3 --dropout 0 --epochs 2 --steps 3"
    command = f"{DATA} {sizes} --preset {preset}".split() if typed else []
    stage1(*command, "--out", run, *HERE, "--resume")
    reached, wanted = (load(Path(folder, "spatial.pt"))["config"] for folder in (run, preset))
    assert {name: reached.get(name) for name in wanted} == wanted
    assert reached["family"] == "released"
