"""A random series in a random layout reads back, or is refused with a flag that works."""

import os

import numpy as np
import pytest

from data import DataArgs, UserError, load
from extras.tests.table_writers import LAYOUTS, random_truth, save

SEEDS = int(os.environ.get("STDMAE_TEST_SEEDS", 36))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_any_layout_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    truth = random_truth(rng)
    path = tmp_path / "readings"
    save(LAYOUTS[seed % len(LAYOUTS)](truth, rng), path, rng)
    try:
        series = load(DataArgs(str(path)))
    except UserError as refusal:
        named = {
            name: value
            for name, value in truth.settling.items()
            if f"--{name.replace('_', '-')}" in str(refusal)
        }
        assert named, refusal
        series = load(DataArgs(str(path), **named))
    assert sorted(series.ids) == sorted(truth.frame.columns)
    np.testing.assert_array_equal(series.values, truth.frame[series.ids].to_numpy(np.float32))
    if truth.dated:
        assert series.interval == truth.interval
        np.testing.assert_array_equal(series.times, truth.frame.index.to_numpy("datetime64[s]"))
    else:
        assert series.times is None and series.interval == 0
