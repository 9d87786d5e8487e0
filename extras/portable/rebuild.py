"""Train the portable encoders from nothing, on simulated networks alone: python -m extras.portable.rebuild

Each round simulates new networks from its own seed, so no row is seen twice, and a stopped run goes on where it was.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from data import Series, Timeline
from extras.portable.forecaster import Portable
from extras.portable.lessons import (
    Answers,
    spatial_lesson,
    spatial_loss,
    temporal_lesson,
    temporal_loss,
)
from extras.portable.profile import Profile, naive_error
from extras.portable.rows import PATCH
from extras.portable.simulator import Network, simulate
from harness.checkpoints import FORMAT
from harness.console import UserError, command, say
from harness.files import write
from harness.muon import Muon

ROUNDS = {"temporal": 100, "spatial": 12}
BATCH = 512
STEPS_A_ROUND = 200
LEARNING_RATE = 5e-3
ADAM_SHARE = 0.4  # of the learning rate, for what Muon does not train
WEIGHT_DECAY = 0.05
WARM_STEPS = 50
COOLING = 0.7  # the last share of the steps, in which the rate falls to 0
ROWS_A_NETWORK = {"temporal": 800, "spatial": 2048}
TEMPORAL_SENSORS = 3  # few sensors and many networks: variety is what it learns from
SPATIAL_SENSORS = (1, 3, 8, 14, 14, 20, 20, 20, 28, 28, 28, 40)

Lesson = tuple[Any, Answers]  # an encoder's rows, and what was hidden from them


def on_timeline(network: Network) -> Timeline:
    ids = [str(sensor) for sensor in range(network.values.shape[1])]
    return Timeline(Series(network.values, ids, graph=network.graph), torch.device("cpu"))


def simulate_temporal(model: Portable, seed: Sequence[int]) -> Lesson:
    network = simulate(seed, TEMPORAL_SENSORS)
    timeline = on_timeline(network)
    steps = len(network.values)
    period = torch.tensor([network.day, network.week])
    count = ROWS_A_NETWORK["temporal"]
    now = torch.randint(PATCH, steps - PATCH, (count,))
    sensors = torch.randint(TEMPORAL_SENSORS, (count, 1))
    unit = fair(naive_error(timeline.values.T, period), timeline)
    return temporal_lesson(timeline, now, sensors, period, unit, steps)


def simulate_spatial(model: Portable, seed: Sequence[int]) -> Lesson:
    sensors = SPATIAL_SENSORS[seed[-1] % len(SPATIAL_SENSORS)]
    network = simulate(seed, sensors)
    timeline = on_timeline(network)
    steps = len(network.values)
    measured = int(
        steps * (0.15 + 0.6 * torch.rand(()))
    )  # as in use, peers are found before the moments to forecast
    profile = Profile.measure(timeline, measured, (network.day, network.week))
    now = torch.randint(measured, steps - PATCH, (ROWS_A_NETWORK["spatial"] // max(sensors, 12),))
    unit = fair(naive_error(timeline.values.T, profile.period), timeline)
    return spatial_lesson(model.temporal, timeline, now, profile, unit, steps)


def fair(error: Tensor, timeline: Timeline) -> Tensor:
    """Units of the loss in which every network counts alike, and a sensor that hardly moves counts little."""
    return (
        0.7 * error + 0.3 * error.mean() + 1e-3 * timeline.values.nan_to_num().abs().mean() + 1e-6
    )


def batches(lessons: list[Lesson]) -> Any:
    """Rows of all the networks, shuffled together."""
    rows, answers = (
        type(part[0])(*(torch.cat(field) for field in zip(*part, strict=True)))
        for part in zip(*lessons, strict=True)
    )
    for chosen in torch.randperm(len(answers.unit)).split(BATCH)[:STEPS_A_ROUND]:
        yield (
            type(rows)(*(field[chosen] for field in rows)),
            Answers(*(field[chosen] for field in answers)),
        )


def optimizers_for(encoder: nn.Module) -> list[torch.optim.Optimizer]:
    """Muon for the inner matrices, and AdamW for the rest."""
    outputs = ("vote", "choose", "correct", "widen", "trust", "position")
    weights = dict(encoder.named_parameters())
    inner = [
        name
        for name, weight in weights.items()
        if weight.ndim == 2 and not name.startswith(outputs)
    ]
    rest = [weight for name, weight in weights.items() if name not in inner]
    muon = Muon(
        [weights[name] for name in inner], {"lr": LEARNING_RATE, "weight_decay": WEIGHT_DECAY}
    )
    return [muon, torch.optim.AdamW(rest, betas=(0.9, 0.95), weight_decay=WEIGHT_DECAY, fused=True)]


STAGES: dict[str, tuple[Callable[..., Lesson], Callable[..., Tensor]]] = {
    "temporal": (simulate_temporal, temporal_loss),
    "spatial": (simulate_spatial, spatial_loss),
}


def train(model: Portable, name: str, rounds: int, folder: Path) -> None:
    encoder = getattr(model, name)
    simulate_lesson, loss_of = STAGES[name]
    optimizers = optimizers_for(encoder)
    parts = [encoder, *optimizers]
    path = folder / f"{name}.last.pt"
    done = 0
    if path.exists():
        saved = torch.load(path, weights_only=True)
        if saved["rounds"] != rounds:
            raise UserError(
                f"{path} is of a run of {saved['rounds']} rounds: ask for as many, or for another --out"
            )
        done = saved["done"]
        for part, state in zip(parts, saved["states"], strict=True):
            part.load_state_dict(state)

    stage = list(STAGES).index(name)
    steps = rounds * STEPS_A_ROUND
    for this_round in range(done, rounds):
        begun = time.monotonic()
        torch.manual_seed(2 * this_round + stage)
        lessons: list[Lesson] = []
        while sum(len(answers.unit) for _, answers in lessons) < STEPS_A_ROUND * BATCH:
            lessons.append(simulate_lesson(model, (stage, this_round, len(lessons))))
        total = 0.0
        for step, (rows, answers) in enumerate(batches(lessons), this_round * STEPS_A_ROUND):
            rate = LEARNING_RATE * min(
                (step + 1) / WARM_STEPS, 1, (steps - step) / (COOLING * steps)
            )
            loss = loss_of(encoder, rows, answers)
            loss.backward()
            nn.utils.clip_grad_norm_(encoder.parameters(), 1.0, error_if_nonfinite=True)
            for optimizer, share in zip(optimizers, (1, ADAM_SHARE), strict=True):
                optimizer.param_groups[0]["lr"] = share * rate
                optimizer.step()
            encoder.zero_grad()
            total += loss.item()
        save(
            path,
            {
                "rounds": rounds,
                "done": this_round + 1,
                "states": [part.state_dict() for part in parts],
            },
        )
        seconds = time.monotonic() - begun
        say(
            f"{name}, round {this_round + 1}/{rounds}: loss {total / STEPS_A_ROUND:.4f}, {seconds:.0f} s"
        )


def save(path: Path, content: dict[str, Any]) -> None:
    write(path, lambda file: torch.save(content, file))


def ship(model: Portable, path: Path) -> None:
    weights = {name: weight.detach().half() for name, weight in model.named_parameters()}
    config = {"family": "portable", "masks": ("spatial",)}
    save(path, {"format": FORMAT, "kind": "encoder", "config": config, "weights": weights})


def rebuild(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", type=Path, default=Path("runs/simulated"), help="the run's folder")
    for name, rounds in ROUNDS.items():
        parser.add_argument(
            f"--{name}-rounds", type=int, default=rounds, help=f"of {STEPS_A_ROUND} steps each"
        )
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    flags = parser.parse_args(argv)
    if min(flags.temporal_rounds, flags.spatial_rounds) < 1:
        raise UserError(
            "each encoder needs a round at least: raise --temporal-rounds or --spatial-rounds"
        )
    if (flags.out / "temporal.last.pt").exists() and not flags.resume:
        raise UserError(f"{flags.out} holds a run: go on with --resume, or name another --out")
    flags.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # votes near 0 would slow a CPU down severalfold
    model = Portable()
    for name in STAGES:
        train(model, name, getattr(flags, f"{name}_rounds"), flags.out)
        getattr(model, name).half().float()  # as it is stored: the next encoder builds on it
    ship(model, flags.out / "simulated.pt")
    say(f"wrote {flags.out / 'simulated.pt'}: to ship it, copy it to extras/portable/")


if __name__ == "__main__":
    command(rebuild)
