"""The probes and the mirages, where the right answer is known."""

import numpy as np
import torch

from extras import probe
from extras.tests.support import PAPERS, SLIM, TINY, array_flags, stage1, stage2
from harness.run import Run


def test_a_probe_reads_what_is_there_and_nothing_else(tmp_path):
    job = Run(dict(out=str(tmp_path), device="cpu"))
    torch.manual_seed(0)

    def only_the_sensor(now):
        return torch.eye(20) + 0.1 * torch.randn(len(now), 20, 20)

    found = probe._accuracies(only_the_sensor, job)
    assert found["sensor"] > 0.99 and found["hour"] < 0.06 and found["weekday"] < 0.2


def test_mirages_are_the_windows_whose_look_alikes_part(tmp_path):
    rng = np.random.default_rng(0)
    days = np.tile(10.0 * np.arange(48), (200, 1))  # the level tells the time of day
    days[:, 30:] += rng.choice([0, 1000], (200, 1))  # half of the days jump, unannounced
    np.save(tmp_path / "days.npy", days.reshape(-1, 1) + rng.random((200 * 48, 2)))
    job = Run(dict(data=str(tmp_path / "days.npy"), out=str(tmp_path), device="cpu"))
    mirage = probe._mirages(job, job.test)
    steps = (job.test % 48)[mirage.any(1)]
    assert len(steps) > 20 and ((steps > 30 - 12) & (steps <= 30)).all()


def test_the_command_prints_both_tables(tmp_path, capsys):
    flags = array_flags(tmp_path, sensors=3, days=2)
    stage1(*flags, *TINY)
    stage2(*flags, *PAPERS, *SLIM)
    probe.main([str(tmp_path / "run")])
    said = capsys.readouterr().out
    assert "| spatial encoder, untrained |" in said and "| gwnet-temporal-spatial |" in said
