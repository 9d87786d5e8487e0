"""extras.check_device, with the CPU in half precision in the place of a GPU."""

import math

import pytest
import torch

import model
import pretrain
from extras import check_device

HALF = dict(device="cpu", dtype="float16", compile=False)


@pytest.fixture(scope="module", autouse=True)
def tiny():
    sizes = dict(SENSORS=4, DAYS=1, _SPLIT="48:1:1", _STRIDE=50, _BATCH=4)
    sizes["_TRAINING"] = dict(steps=3, tokens=64)
    with pytest.MonkeyPatch.context() as patch:
        for name, size in sizes.items():
            patch.setattr(check_device, name, size)
        slim = dict(dim=20, layers=1, history=96)
        patch.setitem(pretrain.RECIPES, "paper", pretrain.RECIPES["paper"] | slim)
        yield


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Shared, so that the weights are trained once."""
    return tmp_path_factory.mktemp("checks")


def compare(name, root):
    return check_device.compare(dict(check_device.checks(HALF))[name], HALF, root)


def test_it_compares_the_gradients_of_each_preset_and_stage():
    names = dict(check_device.checks(HALF)).keys()
    for preset in ("small", "long", "full", "paper"):
        assert names >= {f"gradients, {preset}, {x}" for x in ("temporal", "spatial", "stage 2")}
    assert names >= set(check_device._COMPILED)


@pytest.mark.parametrize("part", ["temporal", "stage 2"])
def test_it_passes_in_float16(root, part):
    agrees, figures = compare(f"gradients, paper, {part}", root)
    assert agrees, figures


@pytest.mark.parametrize("cut, blamed", [("q", "query.weight"), ("qkv", "")])
def test_it_fails_if_the_gradient_through_attention_is_cut(root, monkeypatch, cut, blamed):
    attend = model.F.scaled_dot_product_attention

    def cut_in_float16(q, k, v, dropout_p):
        parts = dict(q=q, k=k, v=v)
        if q.dtype == torch.float16:
            parts |= {name: parts[name].detach() for name in cut}
        return attend(*parts.values(), dropout_p=dropout_p)

    check_device._trained("paper", HALF, root)
    monkeypatch.setattr(model.F, "scaled_dot_product_attention", cut_in_float16)
    agrees, figures = compare("gradients, paper, temporal", root)
    assert not agrees and "apart at most" in figures and figures.endswith(blamed)


def test_a_gradient_that_is_nan_or_absent_on_both_fails(tmp_path):
    def agrees(on_the_cpu, on_the_device):
        def gradients(folder, flags):
            values = on_the_device if flags is HALF else on_the_cpu
            return dict(zip("ab", torch.tensor(values), strict=True))

        return check_device.compare(gradients, HALF, tmp_path)[0]

    assert agrees([1.0, 1.0], [1.0, 1.01])
    assert not agrees([1.0, 1.0], [1.0, math.nan])
    assert not agrees([0.0, 0.0], [0.0, 0.0])


def test_it_passes_on_the_cpu_and_reports_a_wrong_device(monkeypatch, capsys):
    every = check_device.checks
    some = ("stage 1, small, spatial", "stage 2, dcrnn", "start to end, small")
    monkeypatch.setattr(check_device, "checks", lambda f: [c for c in every(f) if c[0] in some])
    check_device.main(["--device", "cpu", "--dtype", "float32"])
    assert capsys.readouterr().out.count("\nok ") == 3
    wrong = [("off", lambda folder, flags: len(flags)), ("broken", lambda *_: 1 / 0)]
    monkeypatch.setattr(check_device, "checks", lambda flags: wrong)
    with pytest.raises(SystemExit):
        check_device.main(["--device", "cpu", "--dtype", "float32"])
    said = capsys.readouterr().out
    assert "ZeroDivisionError" in said and "2 checks failed" in said
