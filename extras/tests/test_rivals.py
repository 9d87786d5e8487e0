"""The comparison with the rivals. Chronos-2 is played by a stand-in, so nothing is downloaded."""

import json

import numpy as np
import pytest
import torch

from extras.rivals import chronos2, contest, summary, trees
from extras.rivals.sample import draw
from extras.tests.support import refusal, stage2, words


class StandIn:
    """Forecasts the readings of a day before, give or take 10.4."""

    def __init__(self):
        self.asked = 0

    def predict_quantiles(self, inputs, prediction_length, quantile_levels, batch_size):
        self.asked += len(inputs)
        yesterday = inputs[..., -24:][..., :prediction_length, None]
        return list(yesterday + 26 * (torch.tensor(quantile_levels) - 0.5)), None


@pytest.fixture
def flags(tmp_path):
    rate = 50 - 45 * np.cos(2 * np.pi * np.arange(600) / 24)
    np.save(tmp_path / "counts.npy", np.random.default_rng(0).poisson(rate[:, None] * [1, 2, 5]))
    return words("--data", tmp_path / "counts.npy", "--interval", "1h", "--out", tmp_path)


def compete(*arguments):
    contest.compete(words(*arguments))


def rows(folder):
    return json.loads((folder / "rivals/results.json").read_text())["rows"]


def test_a_sample_has_no_repeats_and_grows_at_its_end():
    windows = torch.arange(100, 150)
    small = draw(windows, 7, 40, seed=0)
    large = draw(windows, 7, 1000, seed=0)
    assert (
        len(set(zip(large.now.tolist(), large.sensor.tolist(), strict=True)))
        == len(large.now)
        == 350
    )
    assert torch.equal(small.now, large.now[:40]) and torch.equal(small.sensor, large.sensor[:40])
    assert not torch.equal(small.now, draw(windows, 7, 40, seed=1).now)


def test_all_are_scored_on_the_windows_of_score(flags, tmp_path, capsys):
    stage2("--score", "simulated", *flags, "--level", 80, "--name", "own")
    own = tmp_path / "own/test.npz"
    compete(*flags, "--rivals", "none", "--ours", "simulated", own)  # the sample is the whole split
    found = list(rows(tmp_path).values())
    scored = json.loads((tmp_path / "own/metrics.json").read_text())
    expected = [*scored["baselines"].values(), scored["test"], scored["test"]]
    assert [row["mae"] for row in found] == pytest.approx([row["mae"] for row in expected])
    assert found[2]["held"] == found[3]["held"] == pytest.approx(scored["interval"]["coverage"])
    assert "no test.npz of these" in refusal(
        capsys, compete, *flags, "--ours", own, "--split", "5:2:3"
    )


def test_chronos_gets_a_part_and_is_asked_once(flags, tmp_path, monkeypatch, capsys):
    stand_in = StandIn()
    monkeypatch.setattr(chronos2, "pipeline", lambda: stand_in)
    monkeypatch.setitem(contest.PACKAGES, "chronos-2", "numpy")
    for count in (40, 80):
        compete(*flags, "--rivals", "chronos-2", "--chronos-pairs", count)
        assert stand_in.asked == count
    found = rows(tmp_path)
    values = np.load(tmp_path / "counts.npy")
    pairs = draw(torch.arange(600 - 127, 600 - 11), 3, 80, seed=0)
    at = pairs.now.numpy()[:, None] + np.arange(12), pairs.sensor.numpy()[:, None]
    errors = abs(values[at] - values[at[0] - 24, at[1]])
    assert found["Chronos-2"]["mae"] is None
    assert found["Chronos-2"]["mae_on_few"] == pytest.approx(errors.mean())
    assert found["Chronos-2"]["held"] == pytest.approx((errors <= 10).mean())

    capsys.readouterr()
    summary.summarise([str(tmp_path)])
    ratio = found["simulated"]["mae_on_few"] / errors.mean()
    assert capsys.readouterr().out.endswith(f"| 1.000 | {ratio:.3f} |\n")

    np.save(tmp_path / "counts.npy", values + 1)
    compete(*flags, "--rivals", "chronos-2", "--chronos-pairs", 40)
    assert stand_in.asked == 120  # other data, other forecasts


def test_a_mean_is_over_the_networks_that_have_the_model(tmp_path, capsys):
    networks = {"a": [10, 5, 2], "b": [10, 20]}
    for network, errors in networks.items():
        found = zip(["last value", "simulated", "trained"], errors, strict=False)
        results = {"rows": {name: {"mae": mae} for name, mae in found}}
        (tmp_path / network / "rivals").mkdir(parents=True)
        (tmp_path / network / "rivals/results.json").write_text(json.dumps(results))
    summary.summarise(words(tmp_path / "a", tmp_path / "b"))
    assert capsys.readouterr().out.splitlines()[-3:] == [
        "| b | **10.00** | 20.00 | - |",
        "| over last value's, mean of 2 | 1.000 | 1.000 | - |",
        "| over last value's, mean of 1 | 1.000 | 0.500 | 0.200 |",
    ]


def test_a_column_is_not_named_after_one_networks_run():
    assert summary.heading(["a/gwnet", None, "b/gwnet"]) == "gwnet"
    assert summary.heading(["a/gwnet", "b/stid"]) == "gwnet or stid"
    assert summary.heading(["quick/gwnet", "quick/gwnet"]) == "quick/gwnet"


def test_a_missing_package_is_named(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(contest, "find_spec", lambda _: None)
    assert "pip install lightgbm" in refusal(capsys, compete, *flags, "--rivals", "lightgbm")
    compete(*flags)
    assert "not installed: lightgbm, chronos-2" in capsys.readouterr().out
    assert list(rows(tmp_path)) == ["last value", "weekly median", "simulated"]


def test_lightgbm_learns_and_is_kept(flags, tmp_path, monkeypatch):
    pytest.importorskip("lightgbm", reason="the extra `rivals` is not installed")
    monkeypatch.setattr(trees, "ROUNDS", 60)
    monkeypatch.setattr(trees, "INTERVAL_ROUNDS", 40)
    monkeypatch.setattr(trees, "VALIDATION_ROWS", 2000)
    compete(*flags, "--rivals", "lightgbm")
    first = rows(tmp_path)
    assert first["LightGBM"]["mae"] < 1.2 * first["weekly median"]["mae"]
    assert 0.6 < first["LightGBM"]["held"] < 0.95
    compete(*flags, "--rivals", "lightgbm")
    assert rows(tmp_path)["LightGBM"] == first["LightGBM"] | {"kept": True}
