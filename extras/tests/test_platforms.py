"""Other systems and disks, by stand-ins: no real Windows, macOS or NFS is involved."""

import sqlite3
import time
from pathlib import Path

import pytest
import torch

import harness.processes
from data import UserError
from extras.tests.support import PAPERS, ROOT, TINY, array_flags, python, refusal, stage1, stage2
from harness.devices import Machine
from harness.messages import command


@pytest.fixture
def flags(tmp_path):
    brief = [*TINY, "--masks", "temporal"]
    return [*array_flags(tmp_path, sensors=2, days=2), *brief]


@pytest.mark.parametrize("message", ["database is locked", "disk I/O error"])
def test_a_disk_without_locks_gets_a_note(flags, tmp_path, monkeypatch, capsys, message):
    class Lockless(sqlite3.Connection):
        def executescript(self, script):
            raise sqlite3.OperationalError(message)

    connect = sqlite3.connect  # Python 3.15 takes only the file by position, as here
    monkeypatch.setattr(
        sqlite3, "connect", lambda file, **more: connect(file, factory=Lockless, **more)
    )
    stage1(*flags)
    stage2("--out", tmp_path / "run", *PAPERS, "--encoders", "temporal")
    assert capsys.readouterr().out.count("has no file locks") == 2
    assert (tmp_path / "run/gwnet-temporal/metrics.json").exists()


def held_open(monkeypatch, name, times):
    """As Windows does while another program has the file open."""
    replace, refusals = Path.replace, iter(range(times))

    def refuse(source, target):
        if target.name == name and next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)


def test_a_log_that_is_open_in_excel_ends_no_run(flags, tmp_path, monkeypatch, capsys):
    held_open(monkeypatch, "temporal.csv", times=4)  # all of the first epoch's tries
    stage1(*flags)
    assert "open in another program. Training goes on" in capsys.readouterr().out
    assert len((tmp_path / "run/temporal.csv").read_text().splitlines()) == 3


def test_a_checkpoint_that_is_held_open_is_tried_again_and_then_named(flags, monkeypatch, capsys):
    held_open(monkeypatch, "temporal.pt", times=2)
    stage1(*flags)
    held_open(monkeypatch, "temporal.pt", times=99)
    assert "open in another program" in refusal(capsys, stage1, *flags, "--overwrite")


def test_nothing_imports_a_module_that_only_unix_has():
    script = (
        "import pkgutil, sys, torch, pandas, extras\n"
        "sys.modules.update(dict.fromkeys(['resource', 'fcntl', 'pwd', 'grp', 'termios']))\n"
        "names = [m.name for m in pkgutil.walk_packages(extras.__path__, 'extras.')]\n"
        "[__import__(name) for name in names if '.tests' not in name and '__main__' not in name]\n"
        "import extras.bench as bench\n"
        "bench.STATUS = bench.Path('absent')\n"
        "print(bench.peak_memory(torch.device('cpu')))"
    )
    assert python("-c", script, cwd=ROOT).stdout.strip() == "nan"


@pytest.mark.parametrize("when", ["at once", "at the first step"])
def test_where_torch_cannot_compile_a_short_error_says_so(flags, monkeypatch, capsys, when):
    def no_compiler(*_):
        raise RuntimeError("no C++ compiler\nand a long story")

    compile = torch.compile
    failing = no_compiler if when == "at once" else lambda net: compile(net, backend=no_compiler)
    monkeypatch.setattr(torch, "compile", failing)
    assert "leave --compile out" in refusal(capsys, stage1, *flags, "--compile")


def test_one_named_gpu_is_refused_for_several_processes(monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with pytest.raises(UserError, match="the same GPU"):
        Machine({"device": "cuda:1"})


@pytest.mark.parametrize("has_nccl, backend", [(True, "nccl"), (False, "gloo")])
def test_gpus_without_nccl_take_gloo_and_wait_long(gpus, monkeypatch, has_nccl, backend):
    asked = []
    monkeypatch.setattr(harness.processes, "WORLD", 2)
    monkeypatch.setattr(harness.processes.dist, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(
        harness.processes.dist, "init_process_group", lambda b, timeout: asked.append((b, timeout))
    )
    gpus()
    harness.processes.join_processes(torch.device("cuda:0"))
    assert asked[0][0] == backend and asked[0][1].total_seconds() > 3600


def test_a_lost_process_is_one_line(capsys):
    def stage():
        raise RuntimeError("[pair.cc:534] Connection closed by peer [127.0.0.1]:1")

    with pytest.raises(SystemExit):
        command(stage)
    assert "lost another process" in capsys.readouterr().err


def test_apples_gpu_is_taken_only_by_name_and_in_float32(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert Machine({}).device.type != "mps"
    if torch.__version__ >= "2.8":
        machine = Machine({"device": "mps"})
        assert (machine.device.type, machine.dtype) == ("mps", "float32")
        assert not machine.loss_scaler().is_enabled()
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.7.1"))
    with pytest.raises(UserError, match="torch 2.8"):
        Machine({"device": "mps"})
