"""The lesson runs from top to bottom, and is stored with its pictures."""

import json
import re
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

from extras.tests.support import ROOT

plt = pytest.importorskip("matplotlib.pyplot")

LESSON = ROOT / "docs/lesson.ipynb"
CELLS = json.loads(LESSON.read_text("utf-8"))["cells"]
CODE = [cell for cell in CELLS if cell["cell_type"] == "code"]
STEPS = 9  # each has one picture
SHORTEN = """
DAYS = min(DAYS, 17)  # enough for each split to have both kinds of day
STEPS = dict.fromkeys(STEPS, 2)
"""


def source(cell):
    return "".join(cell["source"])


def outputs(cell):
    return cell.get("outputs", [])


@pytest.mark.filterwarnings("error::matplotlib.MatplotlibDeprecationWarning")
@pytest.mark.filterwarnings("ignore:__array__ implementation")  # numpy, of a tensor in imshow
def test_the_lesson_runs_in_a_shortened_form(monkeypatch, capsys):
    plt.switch_backend("agg")
    shown = []

    def show():
        shown.append(plt.gcf())
        plt.close()

    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    names = {}
    with plt.rc_context():
        for cell in CODE:
            exec(source(cell), names)
            if "parameters" in cell["metadata"].get("tags", []):
                exec(SHORTEN, names)

    assert len(shown) == STEPS
    panels = [ax for figure in shown for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert all(ax.get_title() and ax.get_xlabel() and ax.get_ylabel() for ax in panels)
    scored = re.findall(r"^(\w+) encoders +[\d.]+ +[\d.]+$", capsys.readouterr().out, re.MULTILINE)
    assert scored == ["no", "untrained", "trained"]


def test_the_lesson_imports_only_the_four_files_and_matplotlib():
    code = "\n".join(map(source, CODE))
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.MULTILINE))
    allowed = {"model", "data", "pretrain", "forecast", "torch", "numpy", "matplotlib"}
    assert "model" in imported and imported <= allowed | sys.stdlib_module_names


@pytest.mark.parametrize("folder", [".", "docs"])
def test_the_first_cell_finds_the_four_files(folder, monkeypatch):
    monkeypatch.chdir(ROOT / folder)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "path", [])
        exec(source(CODE[0]), {})
        added = [str(Path(entry).resolve()) for entry in sys.path]
    assert Path(PathFinder.find_spec("model", added).origin).samefile(ROOT / "model.py")


def test_each_step_is_stored_with_its_picture():
    pictures = []  # how many each step has
    for cell in CELLS:
        if re.search(r"^## \d\. ", source(cell), re.MULTILINE):
            pictures.append(0)
        for output in outputs(cell):
            pictures[-1] += "image/png" in output.get("data", {})
    assert pictures == [1] * STEPS


def test_the_stored_run_went_from_top_to_bottom_without_an_error_or_a_warning():
    assert [cell["execution_count"] for cell in CODE] == list(range(1, len(CODE) + 1))
    for cell in CODE:
        for output in outputs(cell):
            assert output["output_type"] != "error" and output.get("name") != "stderr", output


def test_the_stored_lesson_is_small():
    assert LESSON.stat().st_size < 1.5e6
