"""Each page of the manual is followed from top to bottom, with short schedules and simulated data."""

import importlib
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import data
import forecast
import pretrain
from extras.tests.support import ROOT

pd = pytest.importorskip("pandas")
for package in "matplotlib", "holidays", "openpyxl":
    pytest.importorskip(package)

# method.md has no commands. Those of differences.md need the authors' files: see test_authors.py.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in PAGES if page.stem not in ("method", "differences")]
BLOCK = re.compile(r"(?:Save this as `(\S+)`:\n\n)?```(\w*)\n(.*?)```", re.DOTALL)
LEFT_OUT = (
    r"pip |git |cd |make test",  # they set up what runs this test
    r"python -m extras.portable.rebuild",  # test_portable.py runs it
)
MODULES = {"extras.plots": "extras.plots.command", "extras.rivals": "extras.rivals.contest"}


def table(sensors, days):
    series = data.simulate(sensors, days)
    return pd.DataFrame(series.values, pd.Index(series.times, name="time"), series.ids)


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """The files that the manual names, and small stand-ins for two benchmarks."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs/results/transfer", "docs/results/transfer")
    table(2, 1).to_csv("flows.csv")
    hourly = table(2, 35).resample("1h").sum().set_axis(["north", "south"], axis=1)
    hourly[: 28 * 24].to_csv("counts.csv")
    hourly.north.rename("rain").mod(3).to_csv("weather.csv")

    for name, days in ("PEMS08", 4), ("METR-LA", 6):
        folder = Path("datasets", name)
        folder.mkdir(parents=True)
        readings = table(2, days)
        stand_in = data.BENCHMARKS[name]._replace(shape=readings.shape, history=288)
        monkeypatch.setitem(data.BENCHMARKS, name, stand_in)
        if name in data.TABLES:
            readings.mul(0.2).to_csv(folder / f"{name}.csv")
            pd.to_pickle(np.ones((2, 2)), folder / data.TABLES[name][1], protocol=2)
        else:
            np.savez(folder / f"{name}.npz", data=readings.to_numpy()[..., None])
            (folder / f"{name}.csv").write_text("from,to,cost\n0,1,5\n")


@pytest.fixture
def short_schedules(monkeypatch):
    def shortened(read_flags):
        def read(*arguments):
            flags = read_flags(*arguments)
            if flags.keys() & {"inspect", "predict", "score"}:
                return flags
            return flags | {"epochs": min(flags.get("epochs", 1), 1), "steps": 2}

        return read

    monkeypatch.setattr(pretrain, "stage_1_flags", shortened(pretrain.stage_1_flags))
    monkeypatch.setattr(forecast, "stage_2_flags", shortened(forecast.stage_2_flags))
    for preset in "full", "paper":
        smaller = pretrain.RECIPES[preset] | dict(history=48, tokens=64, dim=8, layers=1)
        monkeypatch.setitem(pretrain.RECIPES, preset, smaller)
        monkeypatch.setitem(forecast.RECIPES, preset, forecast.RECIPES[preset] | dict(stride=8))
    simulate = data.simulate
    monkeypatch.setattr(data, "simulate", lambda sensors=2, *rest: simulate(sensors, *rest))


def commands(block):
    for line in block.replace("\\\n", "").splitlines():
        for command in line.removeprefix("!").removeprefix("%").split("&&"):
            if not re.match("|".join(LEFT_OUT), command.strip()):
                yield shlex.split(command, comments=True)


def run(words):
    """In this process, also under torchrun, which test_distributed.py starts."""
    start = {"python": 2 if words[1] == "-m" else 1, "torchrun": 3}[words[0]]
    name = words[start].removesuffix(".py")
    with mock.patch.object(sys, "argv", words[start:]):
        try:
            importlib.import_module(MODULES.get(name, name)).main()
        except SystemExit as stop:  # --help ends so, and so does an error
            assert not stop.code, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_and_python_run(page, users_files, short_schedules):
    names = {}
    for saved_as, language, block in BLOCK.findall(page.read_text("utf-8")):
        if saved_as:
            Path(saved_as).write_text(block, "utf-8")
        elif language == "python":
            exec(block, names)
        elif language == "sh":
            for words in commands(block):
                run(words)
    assert any(Path("runs").rglob("metrics.json"))
    if page.stem == "reference":
        assert names["h"].shape == (2, 20, 96) and names["model"](names["batch_at"]([99])).ndim == 3
