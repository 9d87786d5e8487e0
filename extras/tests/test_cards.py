"""What must not depend on the card: its size, its precision, and a move to another in mid-run."""

import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import pretrain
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


def test_no_layer_gives_attention_too_many_sequences(attended):
    OuterDropoutLayer(4, 1, 4, 0.0)(torch.zeros(MANY, 2, 4))
    assert sum(attended) == MANY and max(attended) <= 65_535


@pytest.mark.parametrize("preset", [TINY, [*BRIEF, "--tokens", 64]], ids=["paper's", "portable"])
def test_the_same_weights_get_the_same_validation_score_in_any_pieces(flags, preset):
    scores = []
    for pieces in 1, 4:
        untrained = ["--lr", 0, "--epochs", 1, "--steps", 1, "--masks", "temporal"]
        stage1(
            *flags, *preset, *untrained, "--accumulate", pieces, "--split", "8:1:1", "--overwrite"
        )
        scores.append(load("run/temporal.last.pt")["log"][-1]["val_mae"])
    assert scores[1] == pytest.approx(scores[0], rel=1e-4)


def run_out_of_memory_in(monkeypatch, kind, method, training):
    usual = getattr(kind, method)

    def fail(model, *arguments):
        if model.training == training:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return usual(model, *arguments)

    monkeypatch.setattr(kind, method, fail)


def test_when_memory_runs_out_the_advice_is_the_flag_that_helps(flags, capsys):
    def advice(stage, kind, method, training, *more):
        with pytest.MonkeyPatch.context() as patch:
            run_out_of_memory_in(patch, kind, method, training)
            said = refusal(capsys, stage, *flags, *more, "--overwrite")
        assert "memory ran out" in said and "disk" not in said
        return said

    assert "--accumulate" in advice(stage1, MaskedAutoencoder, "embed", True, *TINY)
    stage1(*flags, *TINY, "--overwrite")
    assert "--accumulate" in advice(stage2, MaskedAutoencoder, "embed", False, *PAPERS)
    assert "--accumulate" in advice(stage2, GWNet, "hidden", True, *PAPERS)


# ---- Its precision -------------------------------------------------------------------------------


@pytest.mark.parametrize("layer", ["output", "end"], ids=["AdamW's", "Muon's"])
def test_if_any_gradient_overflows_in_float16_no_weight_moves(flags, monkeypatch, layer):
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
    stage2(*flags, *PAPERS, *SLIM, *float16, "--encoders", "none", "--epochs", 1)
    reached = load("run/gwnet-none/last.pt")["weights"]
    assert all(reached[f"predictor.{name}"].equal(weight) for name, weight in start.items())


# ---- A move to another card ----------------------------------------------------------------------


def has_bfloat16(monkeypatch, native):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native, raising=False)


def test_resume_with_overwrite_keeps_a_run_whose_precision_the_machine_chose(flags, monkeypatch):
    first = [*flags, *TINY]
    second = [*flags, *PAPERS, *SLIM]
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


def test_an_encoder_that_had_not_begun_is_resumed_as_it_was_planned(flags, monkeypatch):
    with stopped_in_epoch(2):
        stage1(*flags, *TINY)
    planned = load("run/spatial.last.pt")["config"]
    stage1(*flags, "--resume")
    assert load("run/spatial.pt")["config"] == planned and planned["dim"] == 8


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize("release", ["46a868d"])
def test_a_released_run_that_had_not_begun_its_second_encoder_gets_one():
    for path in Path("paper-stopped").glob("spatial.*"):
        path.unlink()
    sizes = "--dim 8 --layers 1 --heads 2 --expand 3 --dropout 0 --epochs 2 --steps 3"
    stage1(*f"{DATA} {sizes} --preset paper --out paper-stopped --resume".split(), *HERE)
    stage2("--out", "paper-stopped", *PAPERS, *SLIM)
    assert load("paper-stopped/spatial.pt")["config"]["dim"] == 8
