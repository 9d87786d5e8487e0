"""A researcher's next experiments, none of which needs a fork."""

import csv
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import data
import forecast
import pretrain
from extras import compare
from extras.tests.support import (
    PAPERS,
    SLIM,
    TINY,
    array_flags,
    example,
    help_flags,
    metrics,
    refusal,
    same_weights,
    stage1,
    stage2,
    stopped_in_epoch,
    weights,
)
from test_all import NAME, close

OWN = ["--masks", "my_file.py:MyEncoder"]
RUN = ["--out", "run"]
RECENT = ["--data", "flow.npy", "--start-time", "2024-01-01"]


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_file.py").write_text(example("MyEncoder"))
    return array_flags(tmp_path, sensors=3, days=2)


def load(path):
    return torch.load(path, weights_only=True)


# ---- Your own encoder ----------------------------------------------------------------------------


def test_the_manuals_encoder_trains_resumes_and_serves_stage_2(flags, capsys):
    first = [*flags, *OWN, *PAPERS, "--steps", 20, "--units", 24, "--history", 96]
    stage1(*first, "--out", "unbroken")
    with stopped_in_epoch(2):
        stage1(*first)
    assert "name it with --masks" in refusal(capsys, stage1, *RUN, "--resume")
    assert "--units (was 24)" in refusal(capsys, stage1, *first, "--resume", "--units", 8)
    stage1(*RUN, "--resume", "--masks", "myencoder")
    assert same_weights("run/myencoder.last.pt", "unbroken/myencoder.last.pt")
    before, after = (row["val_loss"] for row in load("run/myencoder.last.pt")["log"])
    assert after < before and "--units" in help_flags(stage1, *OWN)

    stage2(*RUN, *PAPERS, *SLIM, "--encoders", "myencoder")
    best = "run/gwnet-myencoder/best.pt"
    assert weights(best)["mlps.myencoder.0.weight"].shape == (20, 24)
    assert "name it with" in refusal(capsys, stage2, "--predict", best, *RECENT)
    shutil.move("my_file.py", "moved.py")
    stage2("--predict", best, *RECENT, "--encoders", "moved.py:MyEncoder")
    forecast.load_best(best, encoders="moved.py:MyEncoder")
    assert Path("forecast.csv").exists()


def test_an_edit_encodes_anew_and_what_it_imports_is_recorded(flags, capsys, monkeypatch):
    stage1(*flags, *OWN, *PAPERS, "--history", 48)
    second = [*RUN, *PAPERS, *SLIM, "--encoders", "myencoder", "--overwrite"]
    stage2(*second)
    monkeypatch.syspath_prepend(".")
    Path("my_constants.py").write_text("GAIN = 2\n")
    Path("my_file.py").write_text("from my_constants import GAIN\n" + example("MyEncoder"))
    stage2(*second)
    assert "encoding anew" in capsys.readouterr().out
    stage1(*flags, *OWN, "--epochs", 0, "--overwrite")
    assert str(Path("my_constants.py").absolute()) in load("run/myencoder.pt")["code"]


def test_a_kind_of_the_papers_encoder_needs_only_what_differs(flags, capsys):
    Path("last.py").write_text(
        "import torch\nfrom pretrain import Encoder\n"
        "class Latest(Encoder):\n"
        "    def random_mask(self, length, generator=None):\n"
        "        return torch.arange(length).split([length - 3, 3])\n"
    )
    stage1(*flags, *TINY, "--masks", "last.py:Latest")
    stage2(*RUN, *PAPERS, *SLIM, "--encoders", "latest")
    assert "hiding 3 of 8" in capsys.readouterr().out


@pytest.mark.parametrize(
    "old, new, more, cause",
    [
        ("def represent", "def encode", [], "forward and represent"),
        ("self.width = cfg.units", "self.width = 5", [], "(B, N, width) is (1, 3, 5)"),
        ("self.width = cfg.units", "pass", [], "must set self.width"),
        ("units: int = 32", "units: int", [], "have defaults"),
        ("", "", ["--layers", 2], "--layers is no setting"),
    ],
)
def test_what_is_wrong_with_it_is_named(flags, capsys, old, new, more, cause):
    Path("my_file.py").write_text(example("MyEncoder").replace(old, new))
    assert cause in refusal(capsys, stage1, *flags, *OWN, *PAPERS, *more)


# ---- Transfer ------------------------------------------------------------------------------------


def test_pre_training_goes_on_from_another_networks_encoders(flags, capsys):
    stage1(*flags, *TINY, "--out", "source")
    np.save("other.npy", 10 * data.simulate(4, 2, seed=1).values)
    other = ["--data", "other.npy", "--interval", "5min", "--pretrained", "source", *PAPERS]
    assert "have --dim 8" in refusal(capsys, stage1, *other, *RUN, "--dim", 16)
    stage1(*other, "--out", "still", "--lr", 0)
    assert same_weights("still/spatial.pt", "source/spatial.pt")
    assert load("still/spatial.pt")["task"]["mean"] > 5 * load("source/spatial.pt")["task"]["mean"]

    stage1(*other, "--out", "unbroken")
    with stopped_in_epoch(1):
        stage1(*other, *RUN)
    shutil.rmtree("source")
    stage1(*RUN, "--resume")
    assert same_weights("run/spatial.pt", "unbroken/spatial.pt")
    assert not same_weights("run/spatial.pt", "still/spatial.pt")
    assert load("run/spatial.pt")["config"]["pretrained"].endswith("source")


def test_a_run_is_scored_again_without_the_encoders_that_it_borrowed(flags, capsys):
    stage1(*flags, *TINY, "--out", "source")
    stage2(*flags, *RUN, *SLIM, "--pretrained", "source")
    (scores,) = re.findall("^average.*", capsys.readouterr().out, re.MULTILINE)
    shutil.rmtree("source")
    stage2(*RUN, "--eval-only")
    assert scores in capsys.readouterr().out


def test_fine_tuned_encoders_get_their_own_rate_and_keep_it(flags):
    stage1(*flags, *TINY, "--masks", "temporal", "--dim", 20)
    tuned = [*RUN, *PAPERS, *SLIM, "--encoders", "temporal", "--finetune", "--name"]
    stage2(*tuned, "usual")
    stage2(*tuned, "slow", "--finetune-lr", 1e-5)
    with stopped_in_epoch(2):
        stage2(*tuned, "stopped", "--finetune-lr", 1e-5)
    stage2(*RUN, "--resume", "--name", "stopped")
    assert same_weights("run/slow/last.pt", "run/stopped/last.pt")

    def moved(name):
        start, end = weights("run/temporal.pt"), weights(f"run/{name}/last.pt")
        return max((end[f"tuned.temporal.{key}"] - start[key]).abs().max() for key in start)

    assert 0 < moved("slow") < moved("usual") / 100
    groups = load("run/slow/last.pt")["optimizer"]["param_groups"]
    assert [group["peak_lr"] for group in groups] == [1e-2, 1e-5] * 2


# ---- Flags from a file ---------------------------------------------------------------------------


def test_flags_come_from_a_file_as_people_write_one(flags, capsys):
    lines = ["# the control", "--encoders none", "", "--epochs=1", "--steps 9  # or more"]
    lines += ['--name "run #1"', "--dilations 6 5", "--dropout", "0.1"]
    Path("flags.txt").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    stage2(*flags, "@flags.txt", "--steps", 2)
    config = metrics(Path("run/run #1"))["config"]
    assert [config[name] for name in ("steps", "dilations", "dropout")] == [2, [6, 5], 0.1]
    for content in ("--epochs 1".encode("utf-16"), b"@flags.txt", b'--name "a'):
        Path("flags.txt").write_bytes(content)
        assert "cannot read flags from @flags.txt" in refusal(capsys, stage2, "@flags.txt")


# ---- One table of runs ---------------------------------------------------------------------------


def test_compare_shows_what_differs_and_joins_seeds(flags, capsys):
    brief = [*flags, *PAPERS, "--epochs", 1, "--encoders", "none", "--horizon", 24, "--name"]
    for name, *more in ("a0",), ("a1", "--seed", 1), ("b|x", "--lr", 0.02), ("again",):
        stage2(*brief, name, *SLIM, *more)
    Path("run/theirs").mkdir()
    Path("run/theirs/metrics.json").write_text("[1]")
    assert "step 18" in capsys.readouterr().out and "mse" in metrics(Path("run/a0"))["test"]

    compare.main(["run", "run/a0", "--format", "csv"])
    said = capsys.readouterr()
    seeds, again, faster = csv.DictReader(io.StringIO(said.out))
    maes = [metrics(Path("run", name))["test"]["mae"] for name in ("a0", "a1")]
    assert float(seeds["test_mae"]) == pytest.approx(np.mean(maes))
    assert float(seeds["test_mae_sd"]) == pytest.approx(np.std(maes, ddof=1))
    assert list(seeds)[:3] == ["row", "lr", "seeds"] and "test_mae_step_18" in seeds
    assert (again["seeds"], faster["lr"]) == ("1", "0.02") and "theirs" in said.err
    compare.main(["run"])
    assert r"| run/b\|x | 0.02 | 1 |" in capsys.readouterr().out
    compare.main(["run", "--format", "latex"])
    assert r"$\pm$" in capsys.readouterr().out
    Path("empty").mkdir()
    assert "no finished run" in refusal(capsys, compare.main, ["empty"])


# ---- From a notebook -----------------------------------------------------------------------------


@pytest.mark.parametrize("name", ["temporal", "spatial"])
def test_a_stored_encoder_represents_many_windows_of_any_network(flags, name):
    stage1(*flags, *TINY, "--masks", name)
    encoder = pretrain.load_pretrained(f"run/{name}.pt")
    readings = data.simulate(7, 1).values
    windows = np.stack([readings[:96], readings[100:196]])
    found = encoder.represent(windows)
    assert found.shape == (2, 7, 8)
    close(found[1], encoder.represent(readings[:196]))
    scaler = 10 * encoder.task.mean, 10 * encoder.task.std
    close(encoder.represent(10 * windows, scaler=scaler), found, rtol=1e-4, atol=1e-4)


# ---- --overwrite, and what is reported -----------------------------------------------------------


def test_overwrite_keeps_the_runs_data(flags):
    stage2(*flags, *PAPERS, *SLIM, "--encoders", "none")
    stage2(*RUN, *PAPERS, *SLIM, "--encoders", "none", "--overwrite")
    stage1(*flags, *TINY)
    stage1(*RUN, *TINY, "--overwrite")
    for file in "temporal.pt", "gwnet-none/best.pt":
        assert load(Path("run", file))["data"]["data"] == flags[1]


@pytest.mark.parametrize("when", ["__init__", "forward"])
def test_overwrite_removes_nothing_until_the_replacement_trains(flags, monkeypatch, capsys, when):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    stage1(*flags, *TINY)
    stage2(*RUN, *PAPERS, *SLIM)
    before = {path: path.read_bytes() for path in Path("run").rglob("[!.]*.*")}
    for stage, kind, more in (
        (stage1, pretrain.Encoder, TINY),
        (stage2, forecast.Forecaster, PAPERS),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(kind, when, fail)
            assert "memory ran out" in refusal(capsys, stage, *RUN, *more, "--overwrite")
    assert before == {path: path.read_bytes() for path in before}


def test_a_kill_between_the_two_checkpoints_leaves_no_stale_score(flags, monkeypatch, capsys):
    stage2(*flags, *PAPERS, *SLIM, "--encoders", "none", "--name", NAME, "--epochs", 1)
    rename = Path.replace

    def stop_after_the_best(source, target):
        rename(source, target)
        if target.name == "best.pt":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_after_the_best)
        stage2(*RUN, "--resume", "--epochs", 4)
    assert not Path("run", NAME, "metrics.json").exists()
    averages = []
    for command in "--resume", "--eval-only":
        stage2(*RUN, command)
        averages.append(capsys.readouterr().out.rpartition("average")[2].split()[0])
    assert averages[0] == averages[1] and len(load(f"run/{NAME}/last.pt")["log"]) == 4
