"""The figures, at toy sizes."""

import pytest
import torch
from matplotlib.image import imread

import pretrain
from extras.plots import command as plots
from extras.plots.predictors import tsne
from extras.plots.views import View
from extras.tests.support import array_flags, refusal, stage1, stage2
from harness.checkpoints import latest_encoder
from harness.run import Run

BRIEF = ["--preset", "small", "--epochs", 1, "--steps", 2]
SMALL = [*BRIEF, "--dim", 16, "--tokens", 128]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The paper's encoders and two variants, with predictors on them."""
    folder = tmp_path_factory.mktemp("plots")
    flags = array_flags(folder, sensors=4, days=3)
    stage1(*flags, *SMALL, "--history", 96, "--masks", "temporal", "spatial", "tsformer")
    stage1(*flags, *SMALL, "--history", 96, "--masks", "mixed")
    for model, encoder in ("staeformer", "none"), ("staeformer", "temporal"), ("step", "tsformer"):
        stage2(*flags, *BRIEF, "--model", model, "--encoders", encoder)
    return folder / "run"


def opened(run, mask):
    encoder = pretrain.load_pretrained(run / f"{mask}.pt").encoder
    return encoder, Run({"out": str(run), "dtype": "float32", "device": "cpu"}, latest_encoder(run))


def test_every_figure_is_drawn(run, capsys):
    plots.main([str(run)])
    drawn = {path.stem: imread(path) for path in run.glob("*.png")}
    wanted = {"learning-curves", "error-by-horizon", "forecast-staeformer", "forecast-step"}
    wanted |= {"reconstruction-spatial", "attention-spatial", "learned-graph-step-tsformer"}
    wanted |= {f"adaptive-embedding-staeformer-{encoder}" for encoder in ("none", "temporal")}
    for mask in ("temporal", "tsformer", "mixed"):
        kinds = "reconstruction", "attention", "positions", "similarity"
        wanted |= {f"{kind}-{mask}" for kind in kinds}
    assert drawn.keys() == wanted
    assert all(picture.std() > 0.05 for picture in drawn.values())
    assert "no encoder" in refusal(capsys, plots.main, [str(run / "nowhere")])


@pytest.mark.parametrize("mask", ["temporal", "spatial", "tsformer"])
@torch.no_grad()
def test_a_figure_shows_what_the_stages_compute(run, mask):
    encoder, opened_run = opened(run, mask)
    row = View(encoder, opened_run)
    restored = row.restore()
    place = torch.tensor([encoder.sequences - 1 if encoder.spatial else row.sensor])
    mask = encoder.random_mask(encoder.length, torch.Generator().manual_seed(1))
    inputs = *encoder.cut_out(opened_run.timeline, row.now, place), mask
    error = (restored.guess - row.values[restored.hidden]).abs().nanmean()
    torch.testing.assert_close(error, encoder(*inputs), rtol=1e-4, atol=0)

    kept = encoder.encode(opened_run.timeline, row.now, 1)[0, row.sensor, 0]
    shown = row.represent()[row.sensor if encoder.spatial else -1]
    torch.testing.assert_close(shown, kept, rtol=0, atol=1e-4)
    ones = torch.ones(encoder.cfg.layers, encoder.length)
    torch.testing.assert_close(row.attention().sum(2), ones)


def test_tsne_keeps_clusters_apart():
    torch.manual_seed(0)
    group = torch.arange(60) % 3
    points = tsne(torch.randn(60, 9) + 9 * torch.eye(9)[group])
    nearest = torch.cdist(points, points).fill_diagonal_(1e9).argmin(1)
    assert (group[nearest] == group).all()


def test_a_portable_run_and_a_score_get_what_needs_no_autoencoder(tmp_path, capsys):
    flags = array_flags(tmp_path, sensors=3, days=3)
    quick = ["--preset", "quick", "--epochs", 1, "--steps", 1]
    stage1(*flags, *quick, "--masks", "temporal")
    stage2(*flags, *quick, "--encoders", "temporal")
    stage2(*flags, "--score", tmp_path / "run/gwnet-temporal/best.pt", "--name", "again")
    plots.main([str(tmp_path / "run")])
    assert "portable encoder" in capsys.readouterr().out
    drawn = {path.stem for path in tmp_path.glob("run/*.png")}
    assert drawn == {"learning-curves", "error-by-horizon", "forecast-gwnet", "forecast-again"}
