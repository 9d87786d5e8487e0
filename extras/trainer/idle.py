"""A flag acts, or the run says that it has no effect.

A settings class may have a method `idle()`, which gives the flags that its other settings leave
without effect, and why. The same for the data flags and the schedule is here.
"""

from collections.abc import Iterable
from typing import Any

from data import say
from extras.trainer.seams import PAPER_PRESETS
from extras.trainer.table_flags import TableFlags
from harness.arguments import Settings, names, spelled
from harness.checks import idle_data_flags, idle_training_flags

Reasons = dict[str, str]  # a flag's name → why it has no effect
TABLE_FLAGS = {"time_column", "sensor_column", "keep_columns", "drop_columns", "header"}
TABLE_FLAGS |= {"date_order", "decimal", "encoding", "sheet"}
TABLE_FLAGS |= names(TableFlags) - {"time_zone", "layout"}


def note_idle(flags: Settings, *reasons: Reasons) -> None:
    """Name each given flag that none of a run's models, with their `reasons`, has a use for."""
    for name in flags:
        if all(name in each for each in reasons):
            say(f"note: {spelled(name)} has no effect, since {reasons[0][name]}")


def note_unused(flags: Settings, used: Iterable[str], reason: str) -> None:
    note_idle(flags, dict.fromkeys(flags.keys() - set(used), reason))


def idle_reasons(job: Any, record: Any, steps: int, *configs: Any) -> Reasons:
    """All the reasons for one model's training, whose epochs have `steps` steps."""
    reasons = data_reasons(job) | schedule_reasons(record.schedule, steps)
    stored = record.header["config"]
    if job.run.preset not in PAPER_PRESETS:  # there, adamw takes the place of muon
        reasons.pop("optimizer", None)
    if stored.get("tokens"):
        reasons["batch"] = "--tokens sizes a step: add --tokens 0"
    if stored.get("family") != "portable":
        reasons["period"] = "only the portable encoder reads it"
    settings = stored.keys() | names(type(job.data), type(job.run))
    reasons |= dict.fromkeys(job.flags.keys() - settings, "this model has no such setting")
    for config in configs:
        reasons |= getattr(config, "idle", dict)()
    return reasons


def data_reasons(job: Any) -> Reasons:
    cfg = job.data
    reasons = {name: why for name, why in idle_data_flags(cfg).items() if why}
    if "history" in job.flags:
        reasons["weeks"] = "--history is given"
    if not cfg.is_table:
        reasons |= dict.fromkeys(TABLE_FLAGS, "the data is not a table")
        reasons["time_zone"] = "an array's times are taken as they are"
    return reasons


def schedule_reasons(schedule: Any, steps: int) -> Reasons:
    reasons = {name: why for name, why in idle_training_flags(schedule).items() if why}
    if schedule.patience >= schedule.epochs - (not schedule.validate_first) and schedule.patience:
        reasons["patience"] = f"there are only {schedule.epochs} epochs"
    if schedule.steps > steps:
        reasons["steps"] = f"one pass over the training windows is {steps} steps"
    return reasons


def forecasting_reasons(job: Any, record: Any, system: Any, cfg: Any) -> Reasons:
    stage = system.stage
    task = system.task
    schedule = record.schedule
    _, steps = job.batches(schedule)
    reasons = idle_reasons(job, record, steps, cfg)
    reasons |= {"period": "stage 1 settles it", "to": "only --predict writes a forecast file"}
    reasons |= dict.fromkeys(("level", "dark"), "training does not read it: use --score afterwards")
    if all(length == 1 for length, _ in task.encoders.values()):
        reasons["keep"] = "the encoders have only one output to keep"
    if not task.encoders:
        unused = ("keep", "mlp_width", "history", "mask_ratio", "finetune", "pretrained")
        reasons |= dict.fromkeys(unused, "there are no encoders")
    if not stage.curriculum:
        reasons["warm_epochs"] = "there is no --curriculum"
    if stage.warm_epochs >= schedule.epochs or task.horizon == 1:
        reasons["curriculum"] = "every epoch covers the whole horizon"
    if stage.pairs // task.sensors >= len(job.train):
        reasons["pairs"] = "the training split has no more than that"
    return reasons
