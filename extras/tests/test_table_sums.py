"""--repeats sum and count: whole steps add up, and an incomplete one never passes for whole."""

import numpy as np
import pandas as pd
import pytest

from data import DataArgs, UserError
from extras.sources.readers import read_frame

RANDOM = np.random.default_rng(0)
QUARTERS = pd.date_range("2024-05-06", periods=21 * 96, freq="15min", name="time")
FLOW = pd.DataFrame(RANDOM.poisson(40, (len(QUARTERS), 2)), QUARTERS, ["A", "B"], float)
SECONDS = np.sort(RANDOM.integers(0, 6 * 86400, 3000))
VEHICLES = pd.DataFrame(
    {
        "time": QUARTERS[0] + pd.to_timedelta(SECONDS, unit="s"),
        "lane": RANDOM.integers(1, 3, 3000),
        "speed": RANDOM.normal(50, 5, 3000).round(1),
    }
)


def read(frame, **flags):
    return read_frame(frame, DataArgs("the table", **flags)).values


def daily(frame, **flags):
    return read(frame, snap=True, interval="1d", repeats="sum", **flags)


def as_long(frame):
    return frame.melt(var_name="site", ignore_index=False).dropna().reset_index()


@pytest.mark.parametrize("layout", [pd.DataFrame, as_long])
def test_incomplete_days_are_missing_or_scaled(capsys, layout):
    flow = FLOW[30:-60].copy()
    flow.loc["2024-05-09 06:00":"2024-05-09 18:00", "A"] = np.nan
    flow.loc["2024-05-11 06:00":"2024-05-11 06:45", "B"] = np.nan
    right = flow.resample("D").sum().to_numpy().copy()
    right[[0, -1]] = right[3, 0] = np.nan
    right[5, 1] *= 96 / 92
    np.testing.assert_allclose(daily(layout(flow)), right, rtol=1e-6)
    notes = capsys.readouterr().out
    assert "count as missing (5 in all" in notes and "scaled up (1 in all" in notes


def test_opening_hours_and_a_short_spring_day_are_whole(capsys):
    closes = np.where(QUARTERS.day_of_week == 5, 13, 20)
    shop = FLOW[(QUARTERS.hour >= 8) & (QUARTERS.hour < closes)]
    np.testing.assert_array_equal(daily(shop), shop.resample("D").sum())
    local = pd.date_range("2024-03-28", "2024-04-03 23:45", freq="15min", tz="Europe/Berlin")
    spring = FLOW[: len(local)].set_axis(local.tz_localize(None))
    np.testing.assert_array_equal(daily(spring), spring.resample("D").sum())
    assert "incomplete" not in capsys.readouterr().out


def test_a_sum_of_lanes_that_lacks_one():
    lanes = as_long(FLOW[:96]).assign(site="ring").drop(index=5)
    right = FLOW[:96].sum(axis=1).to_numpy().copy()
    right[5] = np.nan
    np.testing.assert_array_equal(read(lanes, repeats="sum", sensor_column="site")[:, 0], right)


def test_a_table_that_leaves_its_zeros_out_is_whole():
    quiet = pd.DataFrame(RANDOM.poisson(1.5, FLOW.shape), QUARTERS, ["A", "B"])
    np.testing.assert_array_equal(daily(as_long(quiet[quiet > 0])), quiet.resample("D").sum())


def test_rows_that_are_lost_at_random_are_made_up_for():
    kept = FLOW.sample(frac=0.96, random_state=0).sort_index().copy()
    kept.iloc[0, 0] = 1
    days = kept.resample("D")
    right = (96 * days.mean()).where(days.count() >= 0.9 * 96)
    np.testing.assert_allclose(daily(kept), right, rtol=1e-6)


def test_rows_are_counted():
    right = pd.crosstab(VEHICLES.time.dt.floor("15min"), VEHICLES.lane).asfreq(
        "15min", fill_value=0
    )
    assert (right == 0).any(axis=None)
    counted = read(VEHICLES, repeats="count", interval="15min", sensor_column="lane")
    np.testing.assert_array_equal(counted, right)
    together = read(VEHICLES[["time"]], repeats="count", interval="15min")
    np.testing.assert_array_equal(together[:, 0], right.sum(axis=1))


def test_a_count_over_an_outage_or_an_unfinished_day_is_missing():
    time = VEHICLES.time
    rows = VEHICLES[
        ~time.between("2024-05-08 09:00", "2024-05-08 15:00") & (time < "2024-05-11 09:00")
    ]
    right = rows.groupby(rows.time.dt.day).size().to_numpy(float).copy()
    right[[2, 5]] = np.nan
    np.testing.assert_array_equal(read(rows, repeats="count", interval="1d")[:, 0], right)


@pytest.mark.parametrize(
    "flags, remedy", [({}, "--repeats count"), ({"repeats": "count"}, "--interval 1h")]
)
def test_vehicles_are_not_taken_for_readings(flags, remedy):
    with pytest.raises(UserError, match=remedy):
        read(VEHICLES, **flags)
