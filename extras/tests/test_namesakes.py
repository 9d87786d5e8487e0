"""A user's predictor keeps a setting that is named like a flag which came after the first release."""

import json
from pathlib import Path

import pytest
import torch

from data import DataArgs
from extras.predictors import CLASSES, find, presets
from extras.serve.flags import Serving
from extras.tests.support import (
    TINY,
    array_flags,
    help_flags,
    help_text,
    metrics,
    refusal,
    same_weights,
    stage1,
    stage2,
    stopped_in_epoch,
)
from forecast import ForecastArgs
from harness.arguments import names, spelled
from harness.run import RunArgs

OURS = DataArgs, RunArgs, ForecastArgs, Serving
LATER = sorted(names(*OURS) - set(presets.SHARED.split()))
PREDICTOR = """
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from torch import nn


class Net(nn.Module):
    @dataclass
    class Config:
{fields}

    def __init__(self, task, cfg):
        super().__init__()
        Path("seen.json").write_text(json.dumps(asdict(cfg)))
        self.width = 4
        self.read = nn.Linear(task.input_len, 4)
        self.output = nn.Linear(4, task.horizon)

    def hidden(self, batch):
        return self.read(batch.inputs.mT)

    def head(self, state, batch):
        return self.output(state).mT
"""
NET = ["--model", "net.py:Net"]
RECENT = ["--data", "flow.npy", "--start-time", "2024-01-01", "--as-is"]


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    brief = ["--preset", "small", "--epochs", 2, "--steps", 2, "--encoders", "none"]
    return [*array_flags(tmp_path, sensors=2, days=1), *brief, *NET]


def write_predictor(**defaults):
    lines = [f"        {name}: {type(x).__name__} = {x!r}" for name, x in defaults.items()]
    Path("net.py").write_text(PREDICTOR.format(fields="\n".join(lines)))


def seen():
    """The settings that the predictor was last built with."""
    settings = json.loads(Path("seen.json").read_text())
    Path("seen.json").unlink()
    return settings


def as_a_release_stored(path):
    """With one value for a name: the predictor's."""
    saved = torch.load(path, weights_only=True)
    config = saved["config"]
    theirs = {name[7:]: config.pop(name) for name in list(config) if name.startswith("Config.")}
    torch.save(saved | {"format": 2, "config": config | theirs}, path)


def test_our_predictors_take_no_name_of_a_flag():
    assert {"period", "level", "score", "stride", "pretrained", "at"} <= set(LATER)
    assert not any(presets.namesakes(find(name)) for name in ("gwnet", *CLASSES))


@pytest.mark.parametrize("default, value", [(3, 12), ("a", "b"), (False, True)])
def test_every_later_name_stays_the_predictors(flags, capsys, default, value):
    write_predictor(units=1)
    stage2(*flags, "--name", "plain")
    write_predictor(**dict.fromkeys(LATER, default))
    wanted = dict.fromkeys(LATER, value)
    typed = [spelled(name) + ("" if value is True else f"={value}") for name in LATER]

    with stopped_in_epoch(2):
        stage2(*flags, *typed, "--name", "own")
    assert seen() == wanted
    stage2(*flags, "--name", "own", "--resume")
    assert seen() == wanted and "no effect" not in capsys.readouterr().out
    stage2(*flags, *typed, "--name", "own", "--resume")
    assert same_weights("run/plain/last.pt", "run/own/last.pt")  # none of ours has acted
    stored = torch.load("run/own/best.pt", weights_only=True)
    for config in stored["config"], metrics(Path("run/own"))["config"]:
        assert {name: config[f"Config.{name}"] for name in LATER} == wanted

    stage2("--predict", "run/own/best.pt", *RECENT[:-1], *NET, *typed)
    assert seen() == wanted and len(Path("forecast.csv").read_text().splitlines()) == 13
    assert capsys.readouterr().out.count("keeps the settings of its training") == len(LATER)


def test_a_changed_one_is_refused_on_resume_and_help_shows_the_predictors(flags, capsys):
    write_predictor(period=24, stride=0.5)
    stage2(*flags, "--period", 12)
    assert seen() == dict(period=12, stride=0.5)
    assert "period (was 12)" in refusal(capsys, stage2, *flags, "--resume", "--period", 6)
    assert help_flags(stage2, *NET).count("--stride") == 1
    assert "(default: 0.5)" in help_text(stage2, *NET)


def test_a_presets_value_stays_ours(flags, monkeypatch, capsys):
    monkeypatch.setitem(presets.ANY_PREDICTOR, "small", dict(pairs=100, batch=8))
    write_predictor(pairs=7)
    with stopped_in_epoch(2):
        stage2(*flags)
    monkeypatch.setitem(presets.ANY_PREDICTOR, "small", {})
    stage2(*flags, "--resume")
    assert seen() == dict(pairs=7)
    assert len(torch.load("run/Net-none/last.pt", weights_only=True)["windows"]["train"]) == 50


def test_a_stored_run_with_one_value_for_a_name_resumes_and_forecasts(flags):
    own = dict(stride="wide", mix_hours=3, pretrained=True, period=12, validate_first=True)
    write_predictor(**own)
    with stopped_in_epoch(2):
        stage2(*flags, "--name", "old")
    for file in "run/old/best.pt", "run/old/last.pt":
        as_a_release_stored(file)
    stage2("--predict", "run/old/best.pt", *RECENT, *NET)
    assert seen() == own
    stage2(*flags, "--name", "old", "--resume")
    assert seen() == own and torch.load("run/old/last.pt", weights_only=True)["finished"]


def test_a_run_whose_finetune_went_to_both_still_opens(flags):
    stage1(*flags[:10], *TINY, "--masks", "temporal")
    write_predictor(units=1)
    stage2(*flags, "--encoders", "temporal", "--finetune", "--name", "old")
    saved = torch.load("run/old/best.pt", weights_only=True)
    config = saved["config"] | dict(score="", dark=0.0, level=0.0)
    encoders = {name: encoder | {"format": 2} for name, encoder in saved["encoders"].items()}
    torch.save(saved | {"format": 2, "config": config, "encoders": encoders}, "run/old/best.pt")
    write_predictor(finetune=False)
    stage2("--predict", "run/old/best.pt", *RECENT, *NET)
    assert seen() == dict(finetune=True)
