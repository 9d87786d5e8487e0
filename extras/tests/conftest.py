import shutil
from types import SimpleNamespace

import pytest
import torch

from extras.tests import releases
from test_all import few_puzzles  # noqa: F401 (a fixture)


@pytest.fixture
def gpus(monkeypatch):
    """A function that makes torch report two GPUs. Nothing can run on them."""

    def pretend(gigabytes=24, bfloat16=True):
        answers = dict(is_available=True, device_count=2, set_device=None)
        answers["is_bf16_supported"] = bfloat16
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
