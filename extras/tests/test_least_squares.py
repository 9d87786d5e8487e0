import re

import numpy as np
import pytest

from extras import least_squares
from extras.tests.support import refusal, words

DAY = 24


def baseline(folder, values, *flags):
    np.save(folder / "flow.npy", values)
    least_squares.main(words("--data", folder / "flow.npy", *flags))


def errors(capsys):
    """Each row's validation and test MAE."""
    rows = re.findall(
        r"^(?:least squares|copying repeats) +(\S+) +(\S+)", capsys.readouterr().out, re.M
    )
    return np.array(rows, float)


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(100, 10, (60 * DAY, 8))


def test_it_reads_the_days_that_it_is_given_and_never_ahead(tmp_path, capsys, noise):
    every_third_day = np.tile(noise[: 3 * DAY], (20, 1)) + 0.01 * noise
    every_third_day[500:503, 2] = np.nan
    baseline(tmp_path, every_third_day, "--interval", "1h")
    assert errors(capsys).max() < 0.5
    baseline(tmp_path, every_third_day, "--interval", "1h", "--lag-days", 1)
    assert errors(capsys).min() > 5
    baseline(tmp_path, noise, "--interval", "1h", "--horizon", 30, "--lag-days", 1)
    assert errors(capsys).min() > 7.5  # the noise's own is 8


def test_copying_spares_the_error_of_a_sensor_that_repeats(tmp_path, capsys, noise):
    noise[:, :4] = np.tile(noise[: 2 * DAY, :4], (30, 1))
    baseline(tmp_path, noise, "--interval", "1h", "--lag-days", 1, 2)
    plain, copying = errors(capsys)
    assert copying == pytest.approx([4, 4], abs=0.3) and plain.min() > 5


def test_only_training_steps_are_fitted(tmp_path, capsys, noise):
    baseline(tmp_path, noise, "--interval", "1h")
    before = errors(capsys)
    noise[-10 * DAY :] *= 3
    baseline(tmp_path, noise, "--interval", "1h")
    after = errors(capsys)
    assert (before[:, 0] == after[:, 0]).all() and (before[:, 1] < after[:, 1]).all()


def test_what_it_cannot_fit_is_refused(tmp_path, capsys, noise):
    def run(*flags):
        baseline(tmp_path, noise, *flags)

    assert "--interval" in refusal(capsys, run)
    assert "--lag-days" in refusal(capsys, run, "--interval", "1h", "--lag-days", 50)
    noise[::6] = np.nan
    assert "--horizon" in refusal(capsys, run, "--interval", "1h")
