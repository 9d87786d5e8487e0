"""What a finished stage 2 leaves: metrics.json and test.npz."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from torch import Tensor

from harness import Settings
from harness.arrays import GrowingArrays
from harness.disk import check_space, write_text
from harness.processes import by_first
from harness.record import Record


def write_metrics(path: Path, metrics: Settings) -> None:
    write_text(path, json.dumps(metrics, indent=1))


def save_metrics(record: Record, scores: Settings) -> None:
    """With the scores goes what made them: the settings, the code and the machine of both stages."""

    def origin(saved: Settings) -> Settings:
        config = saved["data"] | saved["config"] | {"preset": saved["preset"]}
        return {"config": config, "code": saved["code"], "machine": saved["machine"]}

    stage1 = {name: origin(encoder) for name, encoder in record.saved["encoders"].items()}
    metrics = scores | origin(record.saved) | {"stage1": stage1}
    by_first(lambda: write_metrics(record.files[-1], metrics))


def stored_metrics(record: Record) -> Settings:
    """Empty unless the run has been tested. A shorter run, which has since gone on, does not count."""
    path = record.files[-1]
    text = by_first(lambda: path.read_text() if path.exists() else "")
    metrics = json.loads(text) if text and record.saved["finished"] else {}
    return metrics if metrics.get("config", {}).get("epochs") == record.config["epochs"] else {}


def check_room_for_test(record: Record, windows: int) -> None:
    """Two arrays of float32, and a copy of one while they are packed."""
    task = record.saved["task"]
    needed = 3 * 4 * windows * task["horizon"] * task["sensors"]
    by_first(lambda: check_space(record.files[-2], needed, "make room, or name another --out"))


def saving(pairs: Iterable[Tensor], record: Record) -> Iterator[Tensor]:
    """Pass the test's (prediction, target) pairs on, and store them on the way."""
    with GrowingArrays(record.files[-2]) as arrays:
        for pair in pairs:
            arrays.append(prediction=pair[0], target=pair[1])
            yield pair
        arrays.save()
