"""The portable encoders with their shipped weights, their simulator, and the rebuilding command."""

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import data
from data import Series, Timeline
from extras.portable import forecaster, rebuild, silence
from extras.portable.forecaster import SHIPPED, Portable, interpolate, is_portable, load
from extras.portable.layers import PROBABILITIES
from extras.portable.lessons import Masking, hide
from extras.portable.profile import Profile
from extras.portable.rows import PATCH, lags
from extras.portable.simulator import simulate, years
from extras.portable.simulator.chance import Chance
from extras.portable.simulator.faults import spoil
from extras.portable.simulator.instruments import scaled
from extras.tests.support import refusal, same_weights
from pretrain import load_pretrained

CPU = torch.device("cpu")
HOURLY = (24, 168)


def timeline_of(values, graph=None):
    ids = [str(n) for n in range(values.shape[1])]
    return Timeline(Series(np.array(values, np.float32), ids, graph=graph), CPU)


def hourly_counts(days=35, sensors=6, size=200):
    """Readings, and the mean that they were drawn around."""
    step = np.arange(days * 24)[:, None]
    shape = 1.1 + np.sin(2 * np.pi * (step + np.arange(sensors)) / 24)
    mean = size * shape * np.where(step // 24 % 7 < 5, 1, 0.5)
    return np.random.default_rng(0).poisson(mean).astype(np.float32), mean


def forecast(values, now, period=HOURLY, horizon=12, probabilities=(0.5,), spatial=True):
    timeline = timeline_of(values)
    now = torch.as_tensor(now)
    model = load(spatial=spatial).fit(timeline, int(now.min()), period)
    return model.quantiles(timeline, now, horizon, probabilities).numpy()


def ahead(values, now, horizon=12):
    return values[np.array(now)[:, None] + np.arange(horizon)]


def test_the_shipped_file_is_small_and_others_are_told_from_it(tmp_path):
    assert SHIPPED.stat().st_size <= 1_000_000
    (tmp_path / "cut.pt").write_bytes(SHIPPED.read_bytes()[:5000])
    assert is_portable(SHIPPED)
    assert not is_portable(tmp_path / "cut.pt")
    assert not is_portable(tmp_path / "absent.pt")


@pytest.mark.parametrize("horizon", [1, 12, 48, 200])
def test_it_beats_last_week_at_any_horizon(horizon):
    values, _ = hourly_counts(days=45)
    now = range(700, 860, 13)
    found = forecast(values, now, horizon=horizon)[..., 0]
    target = ahead(values, now, horizon)
    last_week = ahead(values, np.array(now) - 168, horizon)
    assert abs(found - target).mean() < 0.95 * abs(last_week - target).mean()


def test_the_future_is_never_read():
    values, _ = hourly_counts()
    changed = values.copy()
    changed[700:] = -5.5
    assert np.array_equal(forecast(values, [700], horizon=48), forecast(changed, [700], horizon=48))


def test_no_unit_and_no_order_of_sensors_matters():
    values = hourly_counts()[0] + 0.5
    units = np.array([1e-4, 1, 1e6, 3, 1e3, 0.1])
    plain = forecast(values, [600, 705])[..., 0]
    scaled = forecast((values * units)[:, ::-1], [600, 705])[..., ::-1, 0]
    assert np.allclose(scaled / units, plain, rtol=0.01, atol=0.1)


def test_one_day_of_history_will_do():
    values, mean = hourly_counts()
    found = forecast(values, [24])[0, :, :, 0]
    assert abs(found - mean[24:36]).mean() < 0.4 * abs(values[23] - mean[24:36]).mean()


def test_daily_data_and_data_without_a_period():
    rng = np.random.default_rng(0)
    week = np.array([100, 105, 105, 105, 100, 60, 50.0])
    daily = np.tile(week, 30)[:, None] + rng.normal(0, 2, (210, 3))
    now = range(150, 190, 3)
    assert abs(forecast(daily, now, (0, 7))[..., 0] - ahead(daily, now)).mean() < 2.5
    noise = rng.normal(50, 1, (210, 3))
    assert abs(forecast(noise, now, (0, 0))[..., 0] - 50).mean() < 0.4


def test_a_week_that_is_no_whole_number_of_days_is_still_read():
    assert 1440 in lags(torch.tensor([206, 1440]))


def test_forecasts_stay_possible_whatever_the_sensor():
    values, _ = hourly_counts(size=0.4)
    values[:, 0] = np.nan  # never reported
    values[:, 1] = 0
    values[:, 2] = 7.25
    values[:, 3] -= 10
    values[100:, 4] = np.nan
    found = forecast(values, [500, 800], probabilities=(0.001, 0.1, 0.5, 0.9))
    assert np.isfinite(found).all()
    assert (found[:, :, [0, 1, 2, 4, 5]] >= 0).all()
    assert np.allclose(found[:, :, 1], 0, atol=1e-6)
    assert np.allclose(found[:, :, 2, 2], 7.25, atol=0.02)
    assert (found[:, :, 3, 2] < -5).all()
    assert (found[:, :, 5, 2] % 1 == 0).all()  # the median of a count


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_intervals_hold_about_their_level(level):
    values, _ = hourly_counts(sensors=12)
    now = range(600, 820, 7)
    bounds = forecast(values, now, probabilities=(0.5 - level / 2, 0.5 + level / 2))
    target = ahead(values, now)
    held = ((bounds[..., 0] <= target) & (target <= bounds[..., 1])).mean()
    assert abs(held - level) < 0.08


def test_quantiles_of_a_normal_are_interpolated_exactly():
    knots = torch.special.ndtri(torch.tensor(PROBABILITIES))
    wanted = (0.001, 0.05, 0.5, 0.6, 0.995)
    expected = torch.special.ndtri(torch.tensor(wanted))
    assert torch.allclose(interpolate(knots, wanted), expected, atol=1e-4)


def twins(pairs=10):
    """Sensors n and n + pairs share a drift that no other has."""
    rng = np.random.default_rng(0)
    drift = np.zeros((35 * 24, pairs))
    for step in range(1, len(drift)):
        drift[step] = 0.93 * drift[step - 1] + rng.normal(0, 0.07, pairs)
    _, mean = hourly_counts(sensors=2 * pairs, size=2000)
    return rng.poisson(mean * np.exp(np.tile(drift, 2))).astype(np.float32)


def test_peers_come_from_the_data_and_from_the_graph():
    profile = Profile.measure(timeline_of(twins()), 700, HOURLY)
    assert profile.peers[:, 0].tolist() == [*range(10, 20), *range(10)]
    graph = np.roll(np.eye(20, dtype=np.float32), 1, axis=1)
    profile = Profile.measure(timeline_of(np.ones((50, 20)), graph), 50, HOURLY)
    assert set(profile.peers[5, :2].tolist()) == {4, 6}


def test_the_spatial_encoder_helps_a_dark_sensor():
    values = twins()
    errors = {True: 0.0, False: 0.0}
    for now in range(700, 820, 17):
        dark = values.copy()
        dark[now - PATCH : now, :5] = np.nan
        for spatial in errors:
            found = forecast(dark, [now], spatial=spatial)[..., 0]
            errors[spatial] += abs(found - ahead(values, [now]))[..., :5].mean()
    assert errors[True] < 0.95 * errors[False]


def test_more_opinions_help_a_sensor_that_has_just_gone_dark_and_no_other(monkeypatch):
    values = twins()

    def forecasts():
        found = []
        for now in range(700, 820, 17):
            dark = values.copy()
            dark[now - PATCH : now, :5] = np.nan
            dark[now - 2 * PATCH : now, 5] = np.nan  # for too long
            found.append(forecast(dark, [now])[0, ..., 0])
        return np.stack(found)

    told = forecasts()
    monkeypatch.setattr(forecaster, "mend_silence", lambda *given: given[3].quantiles)
    untold = forecasts()
    target = ahead(values, range(700, 820, 17))
    assert abs(told - target)[..., :5].mean() < 0.98 * abs(untold - target)[..., :5].mean()
    assert np.array_equal(told[..., 5:], untold[..., 5:])


def test_encoding_all_rows_again_as_a_gpu_does_gives_the_same(monkeypatch):
    values = twins()
    values[700 - PATCH : 700, :2] = np.nan
    chosen = forecast(values, [700, 705], probabilities=(0.1, 0.9))
    monkeypatch.setattr(silence, "needed", lambda _, dark: torch.arange(len(dark)))
    assert np.allclose(forecast(values, [700, 705], probabilities=(0.1, 0.9)), chosen, atol=0.01)


def test_a_peer_that_moves_for_the_first_time_does_not_drown_a_dark_sensor():
    values = twins(pairs=1)
    timeline = timeline_of(values)
    model = load().fit(timeline, 700, HOURLY)
    expected = ahead(values, [800])[..., 0]
    values[:, 1] = 0
    values[790:800, 1] = 1e6
    values[800 - PATCH :, 0] = np.nan
    found = model.quantiles(timeline_of(values), torch.tensor([800]), 12)[..., 0, 0].numpy()
    assert found.mean() < 4 * expected.mean()


def test_work_grows_in_step_with_the_sensors_and_needs_no_values():
    def work(sensors):
        timeline = Timeline(data.simulate(sensors, days=1), torch.device("meta"))
        model = Portable(sensors=sensors).to("meta")
        with FlopCounterMode(display=False) as counter:
            model(timeline, torch.tensor([200], device="meta"), 12)
        return counter.get_total_flops()

    assert work(200) == 10 * work(20)


def test_a_lesson_hides_its_answer_and_stays_within_the_training_steps():
    values = np.arange(400.0)[:, None]  # a reading is its own step
    now = torch.arange(12, 300).repeat(3)
    sensors = torch.zeros(len(now), 1, dtype=torch.long)
    masking = Masking(far=0.3, past=0.2, dark=0.2)
    period = torch.tensor([4, 28])  # so short that the days of a row overlap
    rows, answers = hide(timeline_of(values), now, sensors, period, torch.ones(1), masking, 300)
    hidden = torch.cat([answers.patch, answers.last_patch], 1)
    assert hidden.nan_to_num().max() == 299
    assert not (rows.readings.flatten(1)[:, None] == hidden[..., None]).any()
    assert {-PATCH, 0, PATCH} < set(rows.lead.tolist())


def test_the_shipped_file_represents_any_network():
    encoder = load_pretrained(SHIPPED)
    values, _ = hourly_counts()
    for sensors in (1, 6):
        found = encoder.represent(values[:700, :sensors]).numpy()
        assert len(found) == sensors
        assert abs(found[:, :12].T - values[700:712, :sensors]).mean() < 20


def test_the_simulator_repeats_itself_and_nothing_else():
    networks = [simulate((9, number), 2) for number in range(25)]
    assert np.array_equal(networks[3].values, simulate((9, 3), 2).values, equal_nan=True)
    assert not any(np.isinf(network.values).any() for network in networks)
    assert len({(network.day, network.week) for network in networks}) > 5
    assert any(np.isnan(network.values).any() for network in networks)


def drawn(effect, *arguments):
    """What it does to 200 networks of two sensors, along a first axis."""
    return np.stack([effect(Chance((9, number), 2), *arguments) for number in range(200)])


def test_simulated_seasons_return_and_growth_and_new_levels_last():
    seasons = drawn(years.seasons, 730)
    assert np.allclose(seasons[:, :365], seasons[:, 365:], atol=1e-4)
    assert np.ptp(seasons, axis=1).max() > 1

    weekly = np.diff(drawn(years.growth, 70)[:, ::7], axis=1)
    assert 0.1 < (weekly > 0.002).all(1).mean() < 0.4  # some grow in every week, and most do not

    levels = drawn(years.new_levels, 400)
    assert (abs(levels[:, 300:]) > 0.3).all(1).any()


def test_a_simulated_holiday_is_felt_from_its_eve_to_two_days_after():
    holiday = np.arange(28) == 10
    felt = drawn(years.around_holidays, holiday, np.zeros(28, bool))
    assert np.flatnonzero(felt.any((0, 2))).tolist() == [9, 10, 11, 12]


def test_simulated_records_have_spikes_stuck_days_ceilings_and_high_levels():
    plain = np.random.default_rng(0).uniform(100, 200, (700, 2)).astype(np.float32)
    spoiled = drawn(spoil, plain, 1, 7)
    assert (spoiled > 1000).any()
    assert (np.ptp(spoiled.reshape(200, -1, 7, 2), axis=2) == 0).any()
    readings = drawn(scaled, plain[:, None])[:, :, 0]
    assert ((readings == readings.max(1, keepdims=True)).mean(1) > 0.1).any()
    assert (readings.min(1) > 10 * np.ptp(readings, axis=1)).any()


def test_a_stopped_rebuild_ends_as_an_unbroken_one(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(rebuild, "STEPS_A_ROUND", 2)
    monkeypatch.setattr(rebuild, "BATCH", 64)
    threads = torch.get_num_threads()

    def run(folder, *flags):
        rounds = ["--temporal-rounds", "2", "--spatial-rounds", "2"]
        rebuild.rebuild(["--out", str(tmp_path / folder), *rounds, *flags])

    def stop(_):
        raise KeyboardInterrupt

    run("whole")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(rebuild, "say", stop)
        run("stopped")
    assert "--resume" in refusal(capsys, run, "stopped")
    assert "2 rounds" in refusal(capsys, run, "stopped", "--resume", "--temporal-rounds", "3")
    rebuild.rebuild(["--out", str(tmp_path / "stopped"), "--resume", "--spatial-rounds", "2"])
    assert same_weights(tmp_path / "whole/simulated.pt", tmp_path / "stopped/simulated.pt")
    assert load(tmp_path / "whole/simulated.pt").spatial is not None
    assert torch.get_num_threads() == threads
