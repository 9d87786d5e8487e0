"""Train the portable encoders from nothing, on simulated networks alone.

Each round simulates new networks from its own seed, so no row is seen twice, and a stopped run
goes on exactly where it was.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Generator, Tensor, nn

from data import Series, Timeline, UserError
from extras.portable.forecaster import Portable, encode
from extras.portable.lessons import MASKINGS, Answers, hide, spatial_loss, temporal_loss
from extras.portable.profile import Profile, naive_error
from extras.portable.rows import PATCH
from extras.portable.simulator import Network, simulate
from extras.portable.spatial import neighbourhoods
from harness.checkpoints import FORMAT, read_checkpoint
from harness.devices import Machine
from harness.disk import check_replaceable, claim, write
from harness.messages import command, say
from harness.optimizers import muon_steps
from pretrain import TrainingArgs, set_rate

ROUNDS = {"temporal": 260, "spatial": 50}
STEPS_A_ROUND = 50
BATCH = 2048
_PIECE = 512  # rows of a batch that one thread takes at a time
LEARNING_RATE = 5e-3
ADAM_SHARE = 0.4  # of the learning rate, for what Muon does not train
WEIGHT_DECAY = 0.05
OUTPUTS = ("position", "vote", "choose", "correct", "widen", "trust")  # not for Muon
LOSSES: dict[str, Any] = {"temporal": temporal_loss, "spatial": spatial_loss}

# The sensors of the simulated networks, in turn. Few sensors and many networks give most variety.
SENSORS = {"temporal": (3,), "spatial": (1, 3, 8, 14, 14, 20, 20, 20, 28, 28, 28, 40)}
ROWS_A_NETWORK = {"temporal": 800, "spatial": 1600}

Lesson = tuple[Any, Answers]  # an encoder's rows, and what was hidden from them


def _far_share(network: Network) -> float:
    """The share of patches beyond the next one, which people ask for most where steps are long."""
    if network.week <= 7:  # days, or no period
        return 0.45
    return 0.4 if network.day <= 48 else 0.14


@torch.no_grad()
def simulate_lesson(model: Portable, name: str, number: int) -> Lesson:
    """Rows of the simulated network with this number."""
    count = SENSORS[name][number % len(SENSORS[name])]
    network = simulate((list(ROUNDS).index(name), number), count)
    ids = [str(sensor) for sensor in range(count)]
    timeline = Timeline(Series(network.values, ids, graph=network.graph), torch.device("cpu"))
    period = torch.tensor([network.day, network.week])
    steps = len(network.values)
    # In this unit all networks count alike, and a sensor that hardly moves counts little.
    error = naive_error(timeline.values.T, period)
    size = timeline.values.nan_to_num().abs().mean()
    unit = 0.7 * error + 0.3 * error.mean() + 1e-3 * size + 1e-6

    generator = Generator().manual_seed(number)
    draw = partial(torch.randint, generator=generator)
    hidden = partial(hide, timeline, period=period, unit=unit, steps=steps, generator=generator)
    masking = MASKINGS[name]._replace(far=_far_share(network))
    rows = ROWS_A_NETWORK[name]
    if name == "temporal":
        now = draw(PATCH, steps, (rows,))
        return hidden(now, draw(count, (rows, 1)), masking=masking)

    measured = int(draw(steps // 6, 3 * steps // 4, ()))  # as in use, peers are found beforehand
    profile = Profile.measure(timeline, measured, (network.day, network.week))
    now = draw(measured, steps, (rows // count + 1,))
    whole, answers = hidden(now, timeline.sensors.expand(len(now), -1), masking=masking)
    return neighbourhoods(encode(model.temporal, whole), profile.peers, profile.kinship), answers


def joined(parts: Sequence[Any]) -> Any:
    return type(parts[0])(*(torch.cat(field) for field in zip(*parts, strict=True)))


def picked(rows: Any, chosen: Tensor) -> Any:
    return type(rows)(*(field[chosen] for field in rows))


def gradients(encoder: nn.Module, name: str, lesson: Lesson, chosen: Tensor) -> list[Tensor]:
    """The chosen rows' share of the step's loss, and then of each weight's gradient."""
    rows, answers = (picked(part, chosen) for part in lesson)
    loss = LOSSES[name](encoder(rows), answers) * len(chosen) / BATCH
    return [loss.detach(), *torch.autograd.grad(loss, list(encoder.parameters()))]


def _speed_up(layers: nn.Module) -> None:
    """Let these layers compute in bfloat16. Their inputs have no unit, so few digits will do."""

    def in_bfloat16(forward: Callable, x: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            return forward(x.bfloat16()).float()

    layers.forward = partial(in_bfloat16, layers.forward)


class Muon(torch.optim.Optimizer):
    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        muon_steps(group["params"], [self.state[weight] for weight in group["params"]], group)


def optimizers_for(encoder: nn.Module) -> list[torch.optim.Optimizer]:
    """AdamW, and then Muon for the inner matrices, in two halves that can step at the same time."""
    inner: list[Tensor] = []
    rest: list[Tensor] = []
    for name, weight in encoder.named_parameters():
        is_inner = weight.ndim == 2 and not name.startswith(OUTPUTS)
        (inner if is_inner else rest).append(weight)
    rates = {"lr": LEARNING_RATE, "weight_decay": WEIGHT_DECAY}
    adam = torch.optim.AdamW(rest, betas=(0.9, 0.95), weight_decay=WEIGHT_DECAY, fused=True)
    return [adam, Muon(inner[0::2], rates), Muon(inner[1::2], rates)]


def train(model: Portable, name: str, rounds: int, path: Path, pool: ThreadPoolExecutor) -> None:
    encoder = getattr(model, name)
    optimizers = optimizers_for(encoder)
    parts = [encoder, *optimizers]
    schedule = TrainingArgs(epochs=rounds, anneal=True)
    networks = STEPS_A_ROUND * BATCH // ROWS_A_NETWORK[name] + 1
    for this_round in range(resume(path, rounds, parts), rounds):
        begun = time.monotonic()
        numbers = range(this_round * networks, (this_round + 1) * networks)
        lessons = pool.map(partial(simulate_lesson, model, name), numbers)
        rows, answers = map(joined, zip(*lessons, strict=True))
        order = torch.randperm(len(answers.unit), generator=Generator().manual_seed(this_round))
        batches = order.split(BATCH)[:STEPS_A_ROUND]
        total = 0.0
        for step, batch in enumerate(batches, this_round * STEPS_A_ROUND):
            compute = partial(gradients, encoder, name, (rows, answers))
            pieces = pool.map(compute, batch.split(_PIECE))
            loss, *sums = (torch.stack(each).sum(0) for each in zip(*pieces, strict=True))
            for weight, gradient in zip(encoder.parameters(), sums, strict=True):
                weight.grad = gradient
            nn.utils.clip_grad_norm_(encoder.parameters(), 1.0, error_if_nonfinite=True)
            for optimizer, share in zip(optimizers, (ADAM_SHARE, 1, 1), strict=True):
                optimizer.param_groups[0]["peak_lr"] = share * LEARNING_RATE
                set_rate(optimizer, step, STEPS_A_ROUND, schedule)
            list(pool.map(lambda optimizer: optimizer.step(), optimizers))
            total += float(loss) / STEPS_A_ROUND
        states = [part.state_dict() for part in parts]
        save(path, kind="rebuild", rounds=rounds, done=this_round + 1, states=states)
        seconds = time.monotonic() - begun
        say(f"{name}, round {this_round + 1}/{rounds}: loss {total:.4f}, {seconds:.0f} s")


def resume(path: Path, rounds: int, parts: list[Any]) -> int:
    """Load what a stopped run left, and tell how many rounds it had done."""
    if not path.exists():
        return 0
    saved = read_checkpoint(path, "rebuild")
    if saved["rounds"] != rounds:
        remedy = "ask for as many, or name another --out"
        raise UserError(f"{path} is of a run of {saved['rounds']} rounds: {remedy}")
    for part, state in zip(parts, saved["states"], strict=True):
        part.load_state_dict(state)
    return saved["done"]


def save(path: Path, **content: Any) -> None:
    write(path, partial(torch.save, {"format": FORMAT, **content}))


def ship(model: Portable, path: Path) -> None:
    """Write it as stage 1 would write a spatial encoder, but in float16 and for no network."""
    weights = model.half().state_dict(prefix="model.")
    config: dict = dict(family="portable", masks=("spatial",), cycles=(0, 0), fingerprint="")
    task = dict(sensors=0, input_len=PATCH, horizon=PATCH, interval=0, slots=0, weekdays=0)
    task |= dict(mean=0, std=1, train_steps=0)
    config |= dict(epochs=0, dtype="float32")
    origin: dict = dict(data={}, seen=[], code={}, preset="", machine=None)
    save(path, kind="encoder", config=config, task=task, weights=weights, **origin)


@contextmanager
def workers() -> Iterator[ThreadPoolExecutor]:
    """Tensors are small here, so a thread for each piece of a batch beats threads within each."""

    def work_alone() -> None:
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)  # votes near 0 would slow a CPU down severalfold

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(threads, initializer=work_alone) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)


def rebuild(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", type=Path, default=Path("runs/simulated"), help="the run's folder")
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    parser.add_argument("--overwrite", action="store_true", help="replace a simulated.pt in --out")
    for name, rounds in ROUNDS.items():
        meaning = f"each of {STEPS_A_ROUND} steps; else {rounds}"
        parser.add_argument(f"--{name}-rounds", type=int, help=meaning)
    flags = parser.parse_args(argv)
    asked = {name: getattr(flags, f"{name}_rounds") for name in ROUNDS}
    if any(rounds is not None and rounds < 1 for rounds in asked.values()):
        raise UserError("--temporal-rounds and --spatial-rounds must be 1 or more")
    if (flags.out / "temporal.last.pt").exists() and not flags.resume:
        raise UserError(f"{flags.out} holds a run: go on with --resume, or name another --out")

    flags.out.mkdir(parents=True, exist_ok=True)
    result = flags.out / "simulated.pt"
    check_replaceable([result], [], flags.overwrite or (flags.out / "temporal.last.pt").exists())
    torch.manual_seed(0)
    model = Portable()
    if Machine({"device": "cpu"}).dtype == "bfloat16":
        _speed_up(model.temporal.blocks)
        _speed_up(model.temporal.head)
    with claim(result), workers() as pool:
        for name in ROUNDS:
            path = flags.out / f"{name}.last.pt"
            usual = read_checkpoint(path, "rebuild")["rounds"] if path.exists() else ROUNDS[name]
            train(model, name, asked[name] or usual, path, pool)
            getattr(model, name).half().float()  # as it is stored: the next encoder builds on it
        ship(model, result)
    say(f"wrote {result}: to ship it, copy it to extras/portable/")


if __name__ == "__main__":
    command(rebuild)
