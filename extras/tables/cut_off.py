"""A text file without a final line end may have been cut off, as by a download that broke."""

import numpy as np
import pandas as pd

from extras.tables.numbers import as_floats
from harness.messages import say

RECENT = 20_000  # rows in which to look for earlier readings
LABELS = 8  # the first columns, of which one may name the row's sensor
PEERS = 7  # readings that show the usual size


def note_cut_number(cells: pd.DataFrame, last_line: str, name: str) -> None:
    """Say so if the file's last number is as small as it would be without its last digits."""
    filled = np.flatnonzero(cells.iloc[-1] != "")
    if len(cells) <= PEERS or not len(filled):
        return
    column = cells.columns[filled[-1]]
    text = cells[column].iloc[-1]
    if not text[-1].isdigit() or not last_line.endswith(text):
        return
    recent = cells.tail(RECENT)
    sizes = np.abs(as_floats(recent[column].str.replace(",", ".")))
    peers = _peers(recent.iloc[:, : min(filled[-1], LABELS)], sizes)
    if len(peers) and sizes[-1] < min(np.median(peers) / 5, peers.min() / 2):
        say(
            f"note: {name} may be cut off inside its last number: it has no final line end, and"
            f" ends in {text} where about {np.median(peers):g} is usual (fetch it again, or"
            " delete its last row)"
        )


def _peers(labels: pd.DataFrame, sizes: np.ndarray) -> np.ndarray:
    """The readings before the last: of any row, or of rows with its label, if those agree better."""
    known = np.isfinite(sizes[:-1])
    alike = [(column == column.iloc[-1]).to_numpy(bool)[:-1] for _, column in labels.items()]
    groups = [sizes[:-1][known & rows][-PEERS:] for rows in (known, *alike)]
    groups = [group for group in groups if len(group) >= 3]
    return min(groups, key=lambda group: np.log1p(group).std(), default=sizes[:0])
