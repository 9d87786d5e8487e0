"""Every flag, under every preset, changes what is trained; or the run says that it cannot."""

import contextlib
import io
import re
import shutil
from unittest import mock

import numpy as np
import pytest
import torch

import data
import forecast
import pretrain
from data import UserError
from extras.predictors.gwnet import GraphWaveNet
from extras.tests.support import help_flags, help_text, stage1, stage2
from harness.arguments import help_text as flag_help
from harness.arguments import names, spelled
from harness.checks import TABLE_FLAGS
from harness.fingerprints import digest
from harness.run import RunArgs

PRESETS = "small", "paper", "quick"  # the others differ from these only in numbers
BASE = "--data flow.npy --interval 1h --start-time 2024-01-01 --graph road.npy --epochs 2 --steps 2"
BASE += " --split 24:1:1"
# Some hundred runs follow, so each model is as small as can be.
ENCODER = "--dim 20 --layers 1 --heads 2 --expand 1"  # Muon leaves narrower matrices to AdamW
SIZES = {
    "paper": f"{ENCODER} --batch 2",
    "quick": "--tokens 64",
}
PREDICTOR = "--channels 4 --skip-width 20 --end-width 20 --mlp-width 20 --batch 8"
# These choose a folder, a device or another task, so the weights say nothing. Each has its own test.
ELSEWHERE = (
    "--out --name --device --compile --resume --overwrite --inspect --predict --score"
    " --pretrained --eval-only --as-given --old-rules"
)
FOR_STAGE_2 = "graph", "graph_kind", "interval", "start_time"  # stage 1 stores them for it
# A value other than any preset's. A switch is turned over, and any other number made larger.
VALUES = {
    "--data": "other.npy",
    "--data-dir": "elsewhere",
    "--graph": "none",
    "--graph-kind": "distances",
    "--interval": "30min",
    "--start-time": "2024-01-03T05:00",
    "--missing": "40",
    "--channel": "1",
    "--split": "25:1:1",
    "--time-column": "a",
    "--sensor-column": "a",
    "--keep-columns": "a",
    "--drop-columns": "a",
    "--header": "no",
    "--date-order": "dmy",
    "--decimal": "comma",
    "--encoding": "cp1252",
    "--sheet": "a",
    "--time-zone": "Asia/Tokyo",
    "--period": "12 60",
    "--dtype": "float16",
    "--masks": "temporal",
    "--encoders": "temporal",
    "--model": "mtgnn",  # it takes the sizes of PREDICTOR too
    "--tokens": "90",
    "--history": "96",
    "--patch-len": "6",
    "--mask-ratio": "0.7",
    "--dim": "16",
    "--heads": "1",
    "--dropout": "0.25",
    "--dilations": "4 4 3",
    "--optimizer": "adamw",
    "--beta2": "0.5",
    "--eps": "0.01",
    "--clip": "0.0001",
    "--milestones": "7",
    "--to": "a.csv",
    "--level": "80",
    "--dark": "0.25",
    "--pairs": "150",
    "--curriculum": "1",
    "--patience": "5",
    "--graph-limit": "2",
    "--accumulate": "2",
    "--train-share": "0.9",
    "--markers": "40",
    "--graph-order": "file",
}
# A refusal names its flag. But these give stage 2 other readings than its encoders had.
OTHER_READINGS = "--data", "--channel", "--interval", "--missing", "--markers", "--start-time"


def changed(flag, settings, about):
    """The flag with a value that the run did not have."""
    name = flag[2:].replace("-", "_")
    value = settings.get(name)
    if flag in VALUES:
        return [flag, *VALUES[flag].split()]
    if f"--no-{flag[2:]}" in about:
        return [f"--no-{flag[2:]}" if value else flag]
    choices = re.search(rf"^  {flag} {{(.*?)}}", about, re.MULTILINE)
    if choices:
        return [flag, next(each for each in choices[1].split(",")[::-1] if each != value)]
    return [flag, 2 * value if value else 1]


def trained(folder, pattern):
    """A fingerprint of what a stage trained, and the settings that it stored."""
    states = [torch.load(path, weights_only=True) for path in sorted(folder.glob(pattern))]
    tensors = [weight.numpy() for state in states for weight in state["weights"].values()]
    scores = [row["val_mae"] for state in states for row in state["log"]]
    last = states[-1]
    kept = [last["data"][name] for name in FOR_STAGE_2 if last["kind"] == "encoder"]
    return digest(scores, kept, *tensors), last["data"] | last["config"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for seed, name in enumerate(("flow", "other")):
        values = data.simulate(4, 32, seed).values[::12]
        np.save(folder / name, np.stack([values, values[::-1]], -1))
    np.save(folder / "road", np.triu(np.arange(16).reshape(4, 4), 1) / 16)
    return folder


@pytest.fixture
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path, dirs_exist_ok=True))
    monkeypatch.setattr("extras.encoders.sampling.TOKENS", 512)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    return tmp_path


class Settled(Exception):
    """Ends a run as soon as it shows that its flag has a note, or acts."""


class UntilNoted(io.StringIO):
    def __init__(self, flag):
        super().__init__()
        self.note = f"note: {flag} has no effect"

    def write(self, text):
        if self.note in text:
            raise Settled
        return super().write(text)


@contextlib.contextmanager
def on_each_save(look):
    """Call `look` with a fingerprint of each checkpoint's weights."""
    save = torch.save

    def look_and_save(saved, *where, **options):
        look(digest(*(weight.numpy() for weight in saved["weights"].values())))
        save(saved, *where, **options)

    with mock.patch.object(torch, "save", look_and_save):
        yield


@pytest.mark.usefixtures("parse_once")
@pytest.mark.parametrize("stage", [stage1, stage2])
@pytest.mark.parametrize("preset", PRESETS)
def test_a_flag_acts_or_the_run_says_that_it_does_not(folder, capsys, stage, preset):
    both = f"{BASE} --out run --preset {preset}"
    first = f"{both} {SIZES.get(preset, f'{ENCODER} --tokens 64')}".split()
    base = first if stage is stage1 else f"{both} {PREDICTOR}".split()
    pattern = "*.last.pt" if stage is stage1 else "*/last.pt"
    if stage is stage2:
        stage1(*first)

    def attempt(*flags):
        for earlier in folder.glob("run" if stage is stage1 else "run/*-*/"):
            shutil.rmtree(earlier)
        stage(*base, *flags)
        return trained(folder / "run", pattern)

    def stop_at_other_weights(weights):
        if weights not in usual_weights:
            raise Settled

    usual_weights = set()
    with on_each_save(usual_weights.add):
        usual, settings = attempt()
    with on_each_save(stop_at_other_weights):  # with no flag, nothing settles it
        assert attempt()[0] == usual and "no effect" not in capsys.readouterr().out

    about = help_text(stage)
    silent = []
    unexplained = {}
    for flag in sorted(set(help_flags(stage)) - {*ELSEWHERE.split(), "--preset"}):
        try:
            with on_each_save(stop_at_other_weights), contextlib.redirect_stdout(UntilNoted(flag)):
                outcome, _ = attempt(*changed(flag, settings, about))
        except Settled:
            continue
        except UserError as error:
            other_readings = stage is stage2 and flag in OTHER_READINGS
            cause = "made from other data" if other_readings else rf"{flag}(?![\w-])"
            if not re.search(cause, str(error)):
                unexplained[flag] = str(error)
        else:
            if outcome == usual:
                silent.append(flag)
    assert not silent and not unexplained


def test_the_flags_of_tables_get_a_note_on_an_array(folder, capsys):
    small = f"{BASE} {ENCODER} --preset small --tokens 64 --masks spatial"
    stage1(*small.split(), "--sheet", "a", "--batch", 3)
    said = capsys.readouterr().out
    assert "--sheet has no effect, since the data is not a table" in said
    assert "--batch has no effect, since --tokens" in said and "--steps has no" not in said
    assert {spelled(name) for name in TABLE_FLAGS} <= set(help_flags(stage1))


@pytest.mark.parametrize(
    "stage, more",
    [(stage1, []), *((stage2, ["--model", name]) for name in ("gwnet", "staeformer", "step"))],
)
def test_help_shows_defaults_and_no_flag_collides_with_torchrun(stage, more):
    from torch.distributed.run import get_args_parser

    ours = help_flags(stage, *more)
    assert ("--channels" in ours) == (more[-1:] in (["gwnet"], ["step"]))  # STEP inherits them
    assert len(ours) > 40 and help_text(stage, *more).count("(default:") == len(ours)
    classes = [RunArgs, data.DataArgs, pretrain.PretrainArgs, pretrain.ModelArgs]
    classes += [forecast.ForecastArgs, GraphWaveNet.Config]
    texts = {name: flag_help(cls, name, name, {}) for cls in classes for name in names(cls)}
    assert not [name for name, text in texts.items() if text.startswith(" (default")]
    torchruns = get_args_parser()._option_string_actions
    assert not [flag for flag in ours for theirs in torchruns if theirs.startswith(flag)]


def test_a_predictors_help_shows_its_own_presets_and_the_stages():
    about = " ".join(help_text(stage2, "--model", "dcrnn").split())
    assert re.search(r"\(default: 512; small: \d+", about)  # --mlp-width, which is the stage's
    assert "(default: 64; small: " in about  # --units, which is DCRNN's


def test_each_departure_changes_that_alone():
    task = forecast.Task(4, 12, 12, 300, 288, 7, 0.0, 1.0, 100)
    nets = []
    for kind in forecast.GWNet, GraphWaveNet:
        torch.manual_seed(0)
        nets.append(kind(task, kind.Config()))
    torch.testing.assert_close(*(net.state_dict() for net in nets))
    torch.testing.assert_close(*(net.learned_graph() for net in nets))
    assert forecast.predictor_class({}) is not GraphWaveNet
    for name in names(GraphWaveNet.Config) - names(forecast.GWNet.Config):
        assert forecast.predictor_class({name: 1}) is GraphWaveNet
