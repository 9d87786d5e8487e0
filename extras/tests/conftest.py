import contextlib
import gc
import io
import pickle
import shutil
from types import SimpleNamespace

import pytest
import torch
from torch.utils._pytree import tree_map_only

from extras.tests import releases
from test_all import brief_validation  # noqa: F401 (a fixture)


def pytest_collection_finish():
    gc.freeze()  # else each collection of garbage walks through all that torch and pandas imported


@pytest.fixture
def gpus(monkeypatch):
    """A function that makes torch report two GPUs. Nothing can run on them."""

    def pretend(gigabytes=24, bfloat16=True):
        answers = dict(is_available=True, device_count=2, set_device=None)
        answers |= dict(is_bf16_supported=bfloat16, get_device_name="a pretended card")
        answers["get_device_properties"] = SimpleNamespace(total_memory=gigabytes * 10**9)
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
        monkeypatch.setattr(torch, "set_float32_matmul_precision", lambda _: None)

    return pretend


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("releases")
    return {release: releases.unpack(release, folder / release) for release in releases.FOLDERS}


@pytest.fixture
def stored(release, unpacked, tmp_path, monkeypatch):
    """Work in a copy of what the test's `release` stored."""
    monkeypatch.chdir(shutil.copytree(unpacked[release], tmp_path / "stored"))
    yield
    shutil.rmtree(tmp_path / "stored", ignore_errors=True)  # tens of megabytes


class TensorsOnly(pickle.Unpickler):
    """Python's own, fast unpickler. It knows fewer names than torch's safe one."""

    def find_class(self, module, name):
        if f"{module}.{name}" not in ("torch._utils._rebuild_tensor_v2", "collections.OrderedDict"):
            raise pickle.UnpicklingError(name)
        return super().find_class(module, name)


@pytest.fixture(scope="session", autouse=True)
def quick_checkpoints():
    """Torch's safe loader would take a third of the time. It still gets whatever is unusual."""
    load = torch.load
    quick = SimpleNamespace(__name__="pickle", Unpickler=TensorsOnly, load=None)

    def load_quickly(source, **options):
        if isinstance(source, io.BytesIO):  # as the product reads
            assert options["weights_only"]
            with contextlib.suppress(Exception):
                return load(source, **options | dict(weights_only=False, pickle_module=quick))
            source.seek(0)
        return load(source, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "load", load_quickly)
        yield


@pytest.fixture
def parse_once(monkeypatch):
    """For many runs that open the same checkpoints: torch's safe loader is slow."""
    load = torch.load
    parsed = {}

    def load_or_copy(source, **options):
        if not isinstance(source, io.BytesIO):
            return load(source, **options)
        content = source.getvalue()
        if content not in parsed:
            parsed[content] = load(source, **options)
        return tree_map_only(torch.Tensor, torch.clone, parsed[content])

    monkeypatch.setattr(torch, "load", load_or_copy)
