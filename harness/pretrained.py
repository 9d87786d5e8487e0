"""Opening the encoders that a run builds on: its own folder's, or those of --pretrained."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from data import UserError
from harness import Settings
from harness.arguments import names, spelled
from harness.checkpoints import finished_encoder, pretrained_folder
from harness.fingerprints import weights_digest
from harness.processes import by_first
from harness.run import Run

BOUND_TO_A_NETWORK = "portable", "released"  # these families have weights for each sensor
NO_WEIGHTS = "dropout", "mask_ratio", "history"  # settings that pre-training may go on to change


def open_encoders(run: Run, wanted: list[str]) -> dict[str, Settings]:
    """Their checkpoints, for stage 2."""
    opener = borrowed_encoder if run.flags.get("pretrained") else own_encoder
    encoders = {name: by_first(partial(opener, run, name)) for name in wanted}
    states = [saved["weights"] for saved in encoders.values()]
    run.conditions["graph_and_encoders"] = weights_digest(run.series.graph, *states)

    def is_within(inner: Settings, outer: Settings) -> bool:
        return inner.keys() < outer.keys() and all(inner[key].equal(outer[key]) for key in inner)

    # The portable spatial encoder holds the temporal one, which would so be computed twice.
    return {
        name: saved
        for name, saved in encoders.items()
        if not any(is_within(saved["weights"], state) for state in states)
    }


def own_encoder(run: Run, name: str) -> Settings:
    path = run.out / f"{name}.pt"
    saved = finished_encoder(run.out, name, run.flags)
    if saved["config"]["fingerprint"] != run.fingerprint:
        remedy = "pretrain on this data with a new --out, or see --pretrained"
        raise UserError(f"{path} was made from other data, or other data flags: {remedy}")
    run.check_unseen(saved, path, run.val)
    return saved


def borrowed_encoder(run: Run, name: str) -> Settings:
    """The paper's encoders have no weight that belongs to a sensor, so they serve any network."""
    folder = pretrained_folder(run.flags["pretrained"])
    path = folder / f"{name}.pt"
    if not path.exists():
        has = ", ".join(
            sorted(other.stem for other in folder.glob("*.pt") if "." not in other.stem)
        )
        raise UserError(f"--pretrained {folder} has no {name} encoder, only: {has or 'none'}")
    saved = finished_encoder(folder, name, run.flags)
    check_portability(saved, path, run.series.interval)
    run.check_unseen(saved, path, run.val)
    if saved["config"]["fingerprint"] == run.fingerprint:
        return saved
    return saved | {"task": asdict(run.encoders_task())}  # this network's sensors and scaler


def check_portability(saved: Settings, path: Path, interval: int) -> None:
    family = saved["config"]["family"]
    if family in BOUND_TO_A_NETWORK:
        cause = f"--pretrained takes the paper's encoders, and {path} is {family}"
        raise UserError(f"{cause}: pretrain with --preset small, long, full or paper")
    theirs = saved["task"]["interval"]
    if theirs != interval:
        found = f"{path} learned from {pace(theirs)}, and this data has {pace(interval)}"
        raise UserError(f"{found}: its patches would span other times. See --interval")


def pace(interval: int) -> str:
    return f"a step every {interval}s" if interval else "steps of no stated interval"


def starting_point(run: Run, name: str) -> Settings:
    """The encoder that stage 1 goes on from; empty without --pretrained."""
    if not run.flags.get("pretrained"):
        return {}
    if pretrained_folder(run.flags["pretrained"]).resolve() == run.out.resolve():
        raise UserError("--pretrained names this run's own folder: see --resume, or change --out")
    return by_first(partial(borrowed_encoder, run, name))


def inherited_sizes(start: Settings, config_class: Any, flags: Settings) -> Settings:
    """The settings that the weights of the starting point were made for."""
    stored = start.get("config", {})
    sizes = {name: stored[name] for name in names(config_class) & stored.keys()}
    for name in sizes.keys() & flags.keys() - set(NO_WEIGHTS):
        if flags[name] != sizes[name]:
            found = f"the encoders of --pretrained have {spelled(name)} {sizes[name]}"
            raise UserError(f"{found}, and their weights fit no other: leave it out")
    return sizes
