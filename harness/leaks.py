"""The one rule against leaks: a model has learned from no step that it is scored on.

A checkpoint's "seen" lists the steps of each series that it, or anything it builds on, learned from.
Another file may hold the same readings. So each entry has hashes of some stretches, to find them by.
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from data import Series, UserError
from harness import Settings, from_extras

STRETCH = 16  # steps
MOST_MARKS = 2048  # stretches that are stored
FEWEST_VALUES = 4  # in a stretch: a duller one could agree by chance
FEWEST_MATCHES = 3
WEIGHTS = np.random.default_rng(0).integers(2**63, size=STRETCH, dtype=np.uint64)


def steps_seen(series: Series, fingerprint: str, steps: range) -> Settings:
    """An entry of "seen"."""
    starts = np.arange(steps.start, steps.stop - STRETCH + 1, STRETCH)
    sensors = len(series.ids)
    possible = len(starts) * sensors
    chosen = np.random.default_rng(0).choice(possible, min(possible, MOST_MARKS), replace=False)
    starts, columns = starts[chosen // sensors], chosen % sensors
    stretches = series.values[starts[:, None] + np.arange(STRETCH), columns[:, None]]
    distinct = 1 + (np.diff(np.sort(bits_of(stretches))) != 0).sum(1)
    marks = np.stack([starts, (bits_of(stretches) @ WEIGHTS).view(np.int64)], 1)
    return {
        "fingerprint": fingerprint,
        "steps": (steps.start, steps.stop),
        "sensors": sensors,
        "marks": torch.from_numpy(marks[distinct >= FEWEST_VALUES]),  # each a step and a hash
    }


def check_unseen(saved: Settings, who: str, series: Series, fingerprint: str, free: range) -> None:
    """Refuse a checkpoint that has learned from steps of this series outside the `free` ones."""
    for seen in saved["seen"]:
        shift = 0 if seen["fingerprint"] == fingerprint else shift_into(series, seen, who)
        if shift is None:
            continue
        start, stop = (step + shift for step in seen["steps"])
        if stop > free.stop:
            found = f"{who} has seen steps that are scored here, from step {free.stop:,} on"
            raise UserError(f"{found}: keep to its own --split and lengths, or score later steps")
        if max(start, 0) < free.start:
            found = f"{who} has seen steps that --train-share leaves out"
            raise UserError(f"{found}: pretrain with the same --train-share")


def shift_into(series: Series, seen: Settings, who: str) -> int | None:
    """What to add to a step of the seen series, to have it in this one; None if it is not here."""
    if "marks" not in seen:
        seen = from_extras("migrations").with_marks(seen, who)
    starts, hashes = seen["marks"].numpy().T
    if not len(starts) or len(series.values) < STRETCH:
        return None
    order = hashes.argsort()
    finds = []
    for column in series.values.T:
        here = (sliding_window_view(bits_of(column), STRETCH) @ WEIGHTS).view(np.int64)
        mark = order[np.searchsorted(hashes, here, sorter=order).clip(max=len(order) - 1)]
        (found,) = np.nonzero(hashes[mark] == here)
        finds.append(np.stack([found - starts[mark[found]], mark[found]], 1))  # shift, mark

    # Some sensors repeat an earlier week. So a shift counts only if it finds most that it should.
    shifts = np.unique(np.concatenate(finds), axis=0)[:, 0]  # sensors may copy each other, too
    candidates, matches = np.unique(shifts, return_counts=True)
    if not len(matches) or matches.max() < FEWEST_MATCHES:
        return None
    shift = int(candidates[matches.argmax()])
    within = ((starts + shift >= 0) & (starts + shift + STRETCH <= len(series.values))).sum()
    expected = within * min(len(series.ids) / seen["sensors"], 1)
    return shift if matches.max() >= expected / 2 else None


def bits_of(readings: np.ndarray) -> np.ndarray:
    """A gap counts as 0, which another file may have in its place."""
    return (np.nan_to_num(readings) + np.float32(0)).view(np.uint32).astype(np.uint64)
