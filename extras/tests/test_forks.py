"""Copies of the core without extras/: as they are, and with the manual's experiments applied."""

import ast
import re
import shutil

import pytest

from extras.tests.support import (
    CORE,
    PAPERS,
    REAL,
    ROOT,
    TINY,
    array_flags,
    copy_core,
    metrics,
    needs_real_data,
    python,
    words,
)

NAME = "gwnet-temporal-spatial"
DIFFS = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/forking.md").read_text("utf-8"), re.DOTALL)
DATA = ["--data", "flow.npy", "--interval", "5min", "--out", "run"]
SCRIPT = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "h5py", "openpyxl", "pyarrow", "matplotlib", "scipy"]))
import forecast, pretrain
for stage, flags in ((pretrain.pretrain, {first}), (forecast.forecast, {second})):
    if flags:
        stage([*flags, "--overwrite", "--dtype", "float32", "--device", "cpu"])
"""


def run(folder, first=TINY, second=PAPERS, data=DATA):
    flags = dict(first=first and words(*first, *data), second=words(*second, *data))
    said = python("-c", SCRIPT.format(**flags), cwd=folder, PYTHONPATH="").stdout
    return said, metrics(folder / "run" / NAME)["test"]["mae"]


def edit(path, old, new):
    source = path.read_text("utf-8")
    assert source.count(old) == 1
    path.write_text(source.replace(old, new), "utf-8")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = copy_core(tmp_path_factory.mktemp("original"))
    array_flags(folder, days=2)
    return folder, run(folder)[1]


@pytest.fixture
def fork(original, tmp_path):
    """A copy, with the original's encoders and cache in its run folder."""
    return shutil.copytree(original[0], tmp_path / "fork")


@pytest.mark.parametrize("number", range(4))
def test_each_experiment_moves_the_result(original, fork, number):
    lines = DIFFS[number].splitlines(keepends=True)
    old, new = ("".join(line[1:] for line in lines if line[0] == sign) for sign in "-+")
    edit(fork / "model.py", old, new)
    assert run(fork)[1] != original[1]


def test_comments_and_the_predictor_leave_the_cache_valid(original, fork):
    edit(fork / "model.py", "import math\n", "import math  # a remark\n\n")
    edit(fork / "model.py", ".relu().softmax(0)", ".relu().softmax(0) * 1")
    said, mae = run(fork, first=[])
    assert mae == original[1] and "encoding anew" not in said


@pytest.mark.parametrize(
    "file, old, new",
    [
        ("model.py", "10000 **", "10001 **"),  # too small a change for a comparison to see
        ("model.py", "self.norm = nn.LayerNorm(cfg.dim)", "self.norm = nn.LayerNorm(cfg.dim, 9.0)"),
        ("data.py", "masked_fill_(unknown, math.nan)", "masked_fill_(unknown, 0.0)"),
    ],
)
def test_the_cache_never_serves_what_other_code_computed(fork, file, old, new):
    edit(fork / file, old, new)
    said, _ = run(fork, first=[])
    assert said.count("encoding anew") == 2 and len(list(fork.glob("run/cache/*.raw"))) == 4


def test_unfreezing_the_encoders_in_the_code_trains_them(original, fork):
    edit(fork / "forecast.py", "requires_grad_(stage.finetune)", "requires_grad_(True)")
    assert run(fork, first=[])[1] != original[1]


def test_the_core_says_what_needs_extras(fork):
    for script, flag in (("forecast.py", "--model=stid"), ("pretrain.py", "--preset=quick")):
        result = python(script, flag, cwd=fork, check=False, PYTHONPATH="")
        assert result.returncode == 2 and "needs the project's extras/ folder" in result.stderr


@needs_real_data
def test_the_core_alone_reads_a_benchmark(fork):
    slim = ["--channels", 2, "--dilations", 11, "--skip-width", 4, "--end-width", 4, "--pairs", 999]
    said, _ = run(
        fork, TINY, [*PAPERS, *slim], ["--data", "PEMS08", "--data-dir", REAL, "--out", "run"]
    )
    assert re.search(r"historical inertia +34.66", said)


def imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]
    return {module.split(".")[0] for module in modules}


def test_the_layout():
    assert sorted(path.name for path in ROOT.glob("*.py")) == sorted([*CORE, "test_all.py"])
    assert not imports(ROOT / "model.py") & {"data", "pretrain", "forecast", "harness", "extras"}
    assert not [name for name in CORE if "extras" in imports(ROOT / name)]
    for path in ROOT.glob("harness/*.py"):
        assert not imports(path) & {"model", "pretrain", "forecast", "extras"}, path
