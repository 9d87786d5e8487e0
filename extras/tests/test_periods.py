"""The day and the week: from the clock where it is right, and else from the readings."""

from dataclasses import replace

import numpy as np
import pytest

from data import DataArgs, Series, UserError, load
from extras.portable.periods import Period, find_period
from extras.tests.support import REAL, needs_real_data


def network(day=48, weekdays=7, weeks=4, sensors=6, level=200.0, seed=0):
    """Counts with two rush hours a day, whose heights depend on the weekday."""
    rng = np.random.default_rng(seed)
    step = np.arange(day * weekdays * weeks)[:, None]
    phase = step % day / day
    heights = rng.uniform(0.5, 1.5, (2, weekdays, sensors))[:, step[:, 0] // day % weekdays]
    rushes = heights[0] * np.exp(-(((phase - 0.3) / 0.07) ** 2)) + heights[1] * np.exp(
        -(((phase - 0.7) / 0.1) ** 2)
    )
    return bare(rng.poisson(level * (0.05 + rushes)))


def bare(values):
    return Series(np.asarray(values, np.float32), [str(n) for n in range(values.shape[1])])


def found(series, *overrule):
    return find_period(series, len(series.values), overrule)


def with_times(series, interval):
    times = np.datetime64("2024-01-01T00:00:00") + interval * np.arange(len(series.values))
    return replace(series, interval=interval, times=times)


@pytest.mark.parametrize(
    ("interval", "period"),
    [(300, (288, 2016)), (420, (206, 1440)), (86400, (0, 7)), (7 * 86400, (0, 0))],
)
def test_times_give_the_period_even_of_noise(interval, period, capsys):
    noise = bare(np.random.default_rng(0).normal(size=(700, 3)))
    assert found(with_times(noise, interval)) == period
    assert "from the times" in capsys.readouterr().out


@pytest.mark.parametrize(("day", "weekdays"), [(24, 7), (108, 5), (37, 6), (288, 7)])
def test_the_readings_alone_give_it(day, weekdays, capsys):
    assert found(network(day, weekdays)) == (day, day * weekdays)
    assert f"a day of {day} steps" in capsys.readouterr().out


def test_cut_nights_and_weekends_overrule_the_clock():
    assert found(replace(network(108, 5), interval=600)) == (108, 540)
    assert found(replace(network(144, 5), interval=600)) == (144, 720)
    assert found(with_times(network(108, 5), 600)) == (
        108,
        540,
    )  # as --start-time would make them up


def test_sparse_counts_gaps_outliers_and_dead_sensors_do_not_hide_it():
    series = network(24, sensors=40, level=0.4)
    assert (series.values == 0).mean() > 0.8
    series.values[100:150] = np.nan
    series.values[:, 0] = np.nan
    series.values[7, 1] = 1e9
    assert found(series).day == 24


def test_daily_readings_have_a_week_and_no_day():
    step = np.arange(400)[:, None]
    values = (
        100 + 0.3 * step - 40 * (step % 7 > 4) + np.random.default_rng(0).normal(0, 5, (400, 2))
    )
    assert found(bare(values)) == (0, 7)


@pytest.mark.parametrize("steps", [0, 1, 9, 200, 3000])
def test_no_cycle_is_found_where_there_is_none(steps):
    rng = np.random.default_rng(steps)
    noise = rng.normal(size=(steps, 3))
    for values in (
        noise,
        noise.cumsum(0),
        rng.poisson(0.05, noise.shape),
        0 * noise,
        np.nan * noise,
    ):
        assert found(bare(values)) == Period(0, 0)
        assert found(replace(bare(values), interval=3600)) == (24, 168)


def test_later_steps_are_not_looked_at():
    early = network(30).values
    series = bare(np.concatenate([early, network(50, weeks=40).values]))
    assert find_period(series, len(early), ()).day == 30
    assert found(series).day == 50


def test_the_flag_overrules_all():
    series = with_times(network(48, 5), 300)
    assert found(series, 10, 30) == (10, 30)
    assert found(series, 48) == (48, 240)
    assert found(series, 0) == (0, 0)
    assert found(series, 0, 7) == (0, 7)
    for wrong in [(1, 2, 3), (48, 7), (-1,)]:
        with pytest.raises(UserError, match="--period"):
            found(series, *wrong)


@needs_real_data
@pytest.mark.parametrize(
    ("file", "interval", "period"),
    [("networks/beijing.npz", "10min", (108, 540)), ("networks/montevideo.npz", "", (24, 168))],
)
def test_real_networks(file, interval, period):
    series = load(DataArgs(str(REAL / file), interval=interval))
    assert find_period(series, len(series.values) * 59 // 100, ()) == period
