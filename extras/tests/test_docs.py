"""The manual's links, and the first promise: what the last release's showed."""

import re
import shlex
from pathlib import Path
from unittest import mock

import pytest

import forecast
import pretrain
from extras.tests.support import ROOT, example, help_flags, stage1, stage2
from harness.run import Run

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


class Understood(Exception):
    pass


def assert_understood(command):
    """Its flags are parsed, and it gets as far as its data."""
    script, *words = shlex.split(command, comments=True)
    with (
        mock.patch.object(Run, "of_stage_1", side_effect=Understood),
        mock.patch.object(Run, "of_stage_2", side_effect=Understood),
        mock.patch.object(pretrain, "from_extras", side_effect=Understood),
        mock.patch.object(forecast, "from_extras", side_effect=Understood),
        pytest.raises(Understood),
    ):
        {"pretrain.py": stage1, "forecast.py": stage2}[script](*words)


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_file.py").write_text(example("MyNet"))


def test_the_command_for_the_authors_encoders_is_understood(users_folder):
    """test_manual.py cannot run it without their files."""
    (command,) = re.findall(r"forecast\.py.*", (ROOT / "docs/differences.md").read_text("utf-8"))
    assert_understood(command)


# ---- What the docs of the last release showed, but for what the changelog lists ------------------

RELEASED_FLAGS = {
    stage1: """accumulate anneal amplify as-given batch channel clock-unit compile data data-dir
        date-order day-start decimal device dim drop-columns dropout dtype encoding epochs expand
        graph graph-kind header heads history horizon ignore-dates inspect interval keep-columns
        layers layout markers mask-ratio masks missing optimizer out overwrite patch-days patch-len
        patience period preset repeats resume seed sensor-column sheet snap split start-time steps
        time-column time-zone tokens""",
    stage2: """as-is at beta2 ceiling channels covariates dark dilations embeddings encoders
        end-width eval-only finetune graph-limit holidays keep level mean mix-hours mlp-width model
        name pairs predict predict-change pretrained score skip-width stride to totals val-stride
        weight-decay""",
}


@pytest.mark.parametrize("stage", RELEASED_FLAGS)
def test_the_released_flags_are_there(stage):
    assert {f"--{name}" for name in RELEASED_FLAGS[stage].split()} <= set(help_flags(stage))


@pytest.mark.parametrize(
    "command",
    [
        "forecast.py --predict simulated --data my.csv --horizon 7d --holidays DE-BY --to a.xlsx",
        "forecast.py --data my.csv --out runs/mine --pretrained runs/PEMS08",
        "forecast.py --data PEMS08 --preset full --stride 1 --batch 32 --dropout 0.1 --epochs 20",
        "forecast.py --model my_file.py:MyNet --units 128",
        "forecast.py --model step --encoders tsformer --no-graph-learner --expected-graph",
        "pretrain.py --data my.csv --preset cpu",
    ],
)
def test_the_released_commands_are_understood(users_folder, command):
    assert_understood(command)


def test_the_released_names_are_there():
    """The lesson and the tests of serving use them; this only keeps one from going unnoticed."""
    shown = {
        "data": "DataArgs Series Timeline load score split_windows",
        "model": "AutoencoderConfig Batch Forecaster GWNet MaskedAutoencoder Predictor Task"
        " masked_mae position_encoding",
        "pretrain": "RECIPES TrainingArgs load_pretrained make_optimizer",
        "forecast": "RECIPES load_best predict",
        "extras.portable.forecaster": "load",
        "extras.serve.score": "evaluate",
    }
    commands = "ablate authors bench check_device least_squares plots.command probe"
    commands += " portable.rebuild rivals.contest rivals.boards rivals.summary"
    shown |= {f"extras.{name}": "__doc__" for name in commands.split()}
    for module, names in shown.items():
        exec(f"from {module} import {', '.join(names.split())}")
