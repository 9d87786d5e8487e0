"""Copies of the project without extras/: as they are, and with the manual's experiments applied."""

import ast
import contextlib
import importlib
import io
import re
import shutil
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from extras.tests.support import (
    CORE,
    PAPERS,
    REAL,
    ROOT,
    SLIM,
    TINY,
    array_flags,
    copy_core,
    example,
    metrics,
    needs_real_data,
    python,
    same_weights,
    torchrun,
    words,
)

NAME = "gwnet-temporal-spatial"
DIFFS = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/forking.md").read_text("utf-8"), re.DOTALL)
DATA = ["--data", "flow.npy", "--interval", "5min", "--out", "run"]
SCRIPT = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "h5py", "openpyxl", "pyarrow", "matplotlib", "scipy"]))
import forecast, pretrain
pretrain.VALIDATION_BATCHES = 2
pretrain.pretrain({first})
forecast.forecast({second})
print("ours:", sorted(name for name in sys.modules if name.startswith("extras")))
"""
HERE = ["--overwrite", "--dtype", "float32", "--device", "cpu"]


@contextlib.contextmanager
def imported_from(folder):
    """The fork's two scripts in place of ours. A process of their own would take seconds."""
    ours = (*(name.removesuffix(".py") for name in CORE), "harness", "extras")

    def take_out():
        names = [name for name in sys.modules if name.split(".")[0] in ours]
        return {name: sys.modules.pop(name) for name in names}

    usual = take_out()
    try:
        with (
            contextlib.chdir(folder),
            mock.patch.object(sys, "dont_write_bytecode", True),
            mock.patch.object(sys, "path", [str(folder), *sys.path]),
        ):
            importlib.invalidate_caches()
            pretrain, forecast = map(importlib.import_module, ("pretrain", "forecast"))
            assert folder == sys.modules["harness"].PROJECT
            pretrain.VALIDATION_BATCHES = 2
            fingerprints = sys.modules["harness.fingerprints"]
            for file in folder.glob("harness/*.py"):  # parsing is slow, and no test here edits them
                fingerprints.PARSED[file] = ast.parse("")
            yield pretrain, forecast
    finally:
        take_out()
        sys.modules.update(usual)


def run(folder, first=TINY, second=PAPERS, data=DATA):
    with imported_from(folder) as scripts, contextlib.redirect_stdout(io.StringIO()) as said:
        if first:
            scripts[0].pretrain(words(*first, *data, *HERE))
        scripts[1].forecast(words(*SLIM, *second, *data, *HERE))
    return said.getvalue(), metrics(folder / "run" / NAME)["test"]["mae"]


def edit(path, old, new):
    source = path.read_text("utf-8")
    assert source.count(old) == 1, old
    path.write_text(source.replace(old, new), "utf-8")


def apply(diff, folder):
    head, *hunks = re.split(r"^@@.*\n", diff, flags=re.MULTILINE)
    for hunk in hunks:
        lines = hunk.splitlines(keepends=True)
        old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
        edit(folder / head.split("/")[-1].strip(), old, new)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = copy_core(tmp_path_factory.mktemp("original"))
    array_flags(folder, days=2)
    return folder, run(folder)[1]


@pytest.fixture
def fork(original, tmp_path):
    """A copy, with the original's run in its folder."""
    return shutil.copytree(original[0], tmp_path / "fork")


FULL = ["--preset", "full"]  # as the manual runs them: under `small`, a mask hides one patch


@pytest.fixture(scope="module")
def unchanged(original, tmp_path_factory):
    folder = shutil.copytree(original[0], tmp_path_factory.mktemp("unchanged") / "fork")
    return run(folder, [*TINY, *FULL], [*PAPERS, *FULL])[1]


@pytest.mark.parametrize("number", range(7))
def test_each_experiment_moves_the_result(unchanged, fork, number):
    assert len(DIFFS) == 8
    apply(DIFFS[number], fork)
    said, mae = run(fork, [*TINY, *FULL], [*PAPERS, *FULL])
    assert mae != unchanged and "hiding 2 of 8" in said


def test_rotary_positions_follow_the_places_and_not_the_order(fork):
    apply(DIFFS[2], fork)
    with imported_from(fork) as (pretrain, _):
        stack = pretrain.MaskedAutoencoder("temporal").encoder.eval()
    stack.gain = 1.0
    x, places, order = torch.randn(2, 4, 96), torch.tensor([0, 3, 4, 9]), [2, 0, 3, 1]
    usual = stack(x, places=places)
    torch.testing.assert_close(stack(x[:, order], places=places[order] + 5), usual[:, order])
    assert not torch.allclose(stack(x), usual, atol=1e-3)


def test_the_logging_diff_reports_each_epoch_and_changes_no_result(original, fork, monkeypatch):
    board = SimpleNamespace(SummaryWriter=mock.MagicMock())
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", board)
    apply(DIFFS[7], fork)
    assert run(fork, first=[])[1] == original[1]
    calls = board.SummaryWriter.return_value.__enter__.return_value.add_scalar.call_args_list
    logged = [call.args for call in calls if call.args[0] == "val_mae"]
    log = torch.load(fork / "run" / NAME / "last.pt", weights_only=True)["log"]
    assert logged == [("val_mae", row["val_mae"], row["epoch"]) for row in log] and len(log) == 2


def test_a_forks_new_preset_trains_in_the_scripts(fork):
    for name in ("pretrain.py", "forecast.py"):
        edit(fork / name, '    "small demo":', '    "mine": dict(lr=0.123),\n    "small demo":')
    mine = ["--preset", "mine"]
    run(fork, [*TINY, *mine], [*PAPERS, *mine])
    assert metrics(fork / "run" / NAME)["stage1"]["temporal"]["config"]["lr"] == 0.123


def test_a_moving_average_resumes_and_a_second_group_follows_the_schedule(fork):
    for diff in DIFFS[5:7]:
        apply(diff, fork)
    flags = words(*DATA, *PAPERS, *SLIM, "--encoders", "none", "--name")
    with imported_from(fork) as (_, forecast):
        forecast.forecast([*flags, "unbroken"])
        second_epoch_stops = [range(3), KeyboardInterrupt]
        stop = mock.patch("harness.record.progress", side_effect=second_epoch_stops)
        with stop, pytest.raises(KeyboardInterrupt):
            forecast.forecast([*flags, "stopped"])
        forecast.forecast([*flags, "stopped", "--resume"])
    assert same_weights(fork / "run/unbroken/last.pt", fork / "run/stopped/last.pt")
    last = torch.load(fork / "run/stopped/last.pt", weights_only=True)
    usual, faster, _ = (group["lr"] for group in last["optimizer"]["param_groups"])
    assert faster == pytest.approx(3 * usual) and usual < last["config"]["lr"] / 2


def test_weights_from_before_an_edit_get_a_note_and_a_comment_is_no_edit(original, fork):
    edit(fork / "model.py", "import math\n", "import math  # a remark\n\n")
    said, mae = run(fork, first=[])
    assert mae == original[1] and "has been edited" not in said
    edit(fork / "model.py", "10000 **", "100 **")
    said, mae = run(fork, first=[])
    assert mae != original[1] and said.count("model.py has been edited") == 2


def test_without_extras_the_scripts_say_what_they_lack_and_explain_their_flags(fork):
    (fork / "my.csv").write_text("1,2\n")
    script = """
import forecast, pretrain
flags = "--model=stid", "--preset=quick", "--data=my.csv", "--encoders=temproal", "--mlp_width=3"
for flag in flags:
    try:
        pretrain.command(lambda: forecast.forecast(["--encoders=none", flag, "--out=new"]))
    except SystemExit as stop:
        print(stop.code)
pretrain.pretrain(["--help"])
"""
    result = python("-c", script, cwd=fork, PYTHONPATH="")
    assert result.stdout.startswith("2\n" * 5) and "--mask-ratio" in result.stdout
    assert "r, the share that is hidden (default: 0.25)" in " ".join(result.stdout.split())
    assert result.stderr.count("needs the project's extras/ folder") == 3
    assert "no encoder at new/temproal.pt" in result.stderr
    assert "--mlp_width=3 is no flag of this command (did you mean --mlp-width?)" in result.stderr


def test_without_extras_the_project_passes_its_own_tests(fork):
    shutil.copy(ROOT / "test_all.py", fork)
    some = "eq_ or restore or metrics_say"  # the others run in this suite, on the same files
    assert " passed" in python("test_all.py", "-k", some, cwd=fork, PYTHONPATH="").stdout


def test_without_extras_torchrun_runs_both_stages(fork):
    (fork / "both.py").write_text(
        SCRIPT.format(first=TINY + DATA + HERE, second=PAPERS + SLIM + DATA + HERE)
    )
    said = torchrun("both.py", cwd=fork, PYTHONPATH="").stdout
    assert said.count("historical inertia") == 1 and said.count("ours: []") == 2


def test_in_the_checkout_too_they_import_nothing_of_extras(tmp_path):
    array_flags(tmp_path, days=2)
    data = [*DATA, "--graph", "road.npy"]
    script = SCRIPT.format(first=TINY + data, second=PAPERS + SLIM + data)
    assert python("-c", script, cwd=tmp_path, PYTHONPATH=str(ROOT)).stdout.endswith("ours: []\n")


@needs_real_data
def test_without_extras_the_scripts_read_a_benchmark(fork):
    slim = ["--channels", 2, "--dilations", 11, "--skip-width", 4, "--end-width", 4]
    slim += ["--stride", 99, "--epochs", 1, "--mlp-width", 4]
    slim += ["--encoders", "temporal", "--name", NAME]  # attention over 170 sensors takes long
    data = ["--data", "PEMS08", "--data-dir", REAL, "--out", "run"]
    said, _ = run(fork, [*TINY, "--history", 24], [*PAPERS, *slim], data)
    assert re.search(r"historical inertia +34.66", said)


# ---- The store, under a fork ---------------------------------------------------------------------


def test_comments_the_predictor_and_stage_2_leave_the_store_valid(original, fork):
    edit(fork / "model.py", "import math\n", "import math  # a remark\n\n")
    edit(fork / "model.py", ".relu().softmax(0)", ".relu().softmax(0) * 1")
    edit(fork / "model.py", "return torch.cat(hops, -1)", "return 1 * torch.cat(hops, -1)")
    edit(fork / "forecast.py", "record.add(loss)", "record.add(1 * loss)")
    said, mae = run(fork, [])
    assert mae == original[1] and "encoding anew" not in said


@pytest.mark.parametrize(
    "file, old, new",
    [
        ("model.py", "10000 **", "10001 **"),  # too small a change for a comparison to see
        ("model.py", "self.norm = nn.LayerNorm(cfg.dim)", "self.norm = nn.LayerNorm(cfg.dim, 9.0)"),
        ("data.py", "masked_fill_(unknown, math.nan)", "masked_fill_(unknown, 0.0)"),
        ("data.py", "DAY = 86400", "GAP = 0\nDAY = 86400"),
        ("pretrain.py", "return (readings - self", "return (readings.nan_to_num() - self"),
    ],
)
def test_the_store_never_serves_what_other_code_computed(fork, file, old, new):
    edit(fork / file, old, new)
    said, _ = run(fork, [])
    assert said.count("encoding anew") == 2 and len(list(fork.glob("run/encoded/*"))) == 4


def test_unfreezing_the_encoders_in_the_code_trains_them(original, fork):
    edit(fork / "forecast.py", "requires_grad_(args.finetune)", "requires_grad_(True)")
    assert run(fork, [])[1] != original[1]


# ---- With extras/ --------------------------------------------------------------------------------


@pytest.fixture
def whole_fork(fork):
    unneeded = shutil.ignore_patterns("tests", "tables", "weights", "__pycache__")
    shutil.copytree(ROOT / "extras", fork / "extras", ignore=unneeded)
    (fork / "mine.py").write_text(example("MyEncoder") + example("MyNet"))
    np.save(fork / "one.npy", np.load(fork / "flow.npy")[:, :1])
    return fork


KINDS_OF_RUN = [
    ("pretrain", "--out a --masks temporal mixed tsformer mine.py:MyEncoder --history 48", 4),
    ("pretrain", "--out b --preset quick --tokens 64", 2),
    ("pretrain", "--out c --data one.npy --history 48", 1),
    ("pretrain", "--out d --pretrained a --masks temporal --patience 1", 1),
    ("forecast", "--out a --encoders temporal mixed myencoder --finetune", 1),
    ("forecast", "--out a --encoders none --embeddings --patience 1", 1),
    ("forecast", "--out a --encoders none --curriculum 1 --warm-epochs 1 --name warm", 1),
    ("forecast", "--out a --encoders temporal --model mine.py:MyNet", 1),
    ("forecast", "--out a --encoders none --model lags", 1),
    ("forecast", "--out a --encoders tsformer --model step", 1),
    ("forecast", "--out b", 1),
    ("forecast", "--out c --data one.npy", 1),
    ("forecast", "--out e --pretrained a --encoders temporal", 1),
]


def test_an_edit_to_a_loop_and_a_new_flag_reach_every_kind_of_run(whole_fork, capsys):
    edit(whole_fork / "pretrain.py", "    seed: int = 0 ", "    mark: str = ''\n    seed: int = 0 ")
    for script in ("pretrain.py", "forecast.py"):
        step = "            scaler.step(optimizer)\n"
        edit(whole_fork / script, step, f"{step}            print(args.mark)\n")
    brief = "--data flow.npy --interval 5min --split 18:1:1 --epochs 1 --steps 2 --mark edited"
    with imported_from(whole_fork) as scripts:
        stages = {script.__name__: getattr(script, script.__name__) for script in scripts}
        for stage, flags, models in KINDS_OF_RUN:
            stages[stage](f"{brief} {flags}".split())
            assert capsys.readouterr().out.splitlines().count("edited") == 2 * models, flags


def test_a_study_computes_anew_only_the_stage_that_was_edited(whole_fork):
    def study(*more):
        brief = ["--stage1=--epochs 1 --steps 1", "--stage2=--epochs 1 --steps 1"]
        with imported_from(whole_fork):
            ablate = importlib.import_module("extras.ablate")
            ablate.main(["encoders", "--only", "temporal", *DATA, *brief, *more])
        return {path: path.stat().st_mtime_ns for path in (encoder, result)}

    encoder = whole_fork / "run/seed0/temporal.pt"
    result = whole_fork / "run/seed0/gwnet-temporal/best.pt"
    before = study()
    for old, new, redone in [
        ("relu().softmax(0)", "abs().softmax(0)", [result]),
        ("10000 **", "100 **", [encoder, result]),
    ]:
        edit(whole_fork / "model.py", old, new)
        with pytest.raises(ValueError, match=r"other code \(model.py"):
            study()
        after = study("--overwrite")
        assert [path for path in after if after[path] != before[path]] == redone
        before = after


# ---- The layout ----------------------------------------------------------------------------------


def imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]
    return {module.split(".")[0] for module in modules}


def test_imports_run_one_way():
    assert sorted(path.name for path in ROOT.glob("*.py")) == sorted([*CORE, "test_all.py"])
    assert not imports(ROOT / "model.py") & {"data", "pretrain", "forecast", "harness", "extras"}
    assert not imports(ROOT / "data.py") & {"model", "pretrain", "forecast", "extras"}
    assert not imports(ROOT / "pretrain.py") & {"forecast", "extras"}
    for name in ("forecast.py", "test_all.py"):
        assert "extras" not in imports(ROOT / name), name
    for path in ROOT.glob("harness/*.py"):
        assert not imports(path) & {"pretrain", "forecast", "extras"}, path


def test_the_top_of_extras_has_only_commands():
    for path in ROOT.glob("extras/[!_]*.py"):
        is_command = '__name__ == "__main__"' in path.read_text("utf-8")
        assert is_command or path.name == "migrations.py", path
