"""Graphs in any of the field's formats, matched to the data's sensors by id."""

import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from extras.optional import require
from harness.console import UserError, say
from harness.reading import read_array
from harness.sources import DataConfig

if TYPE_CHECKING:
    import pandas as pd

SOURCE = r"(?i)(from|source|src|origin|start|upstream|von)(.?(id|node|sensor|station).*)?|u|i"
TARGET = (
    r"(?i)(to|target|dst|dest(ination)?|end|downstream|nach)(.?(id|node|sensor|station).*)?|v|j"
)


def read_graph(path: Path, ids: list[str], cfg: DataConfig) -> np.ndarray:
    try:
        if (matrix := read_array(path)) is not None:
            return weights(matrix, len(ids), cfg.graph_kind)
        if path.suffix.lower() in (".pkl", ".pickle"):
            labels, matrix = read_pickle(path)
            return weights(
                by_id(matrix, labels, labels, ids) if labels else matrix, len(ids), cfg.graph_kind
            )
        return read_table(path, ids, cfg)
    except UserError as error:
        raise UserError(error if str(path) in str(error) else f"{path}: {error}") from None


def weights(matrix: np.ndarray, sensors: int, kind: str) -> np.ndarray:
    """Check a dense graph. Distances become weights as the field makes them: exp(-d² / σ²), cut off at 0.1."""
    if matrix.shape != (sensors, sensors):
        raise UserError(
            f"the graph is {matrix.shape}, but the data has {sensors} sensors: give the matching --graph"
        )
    matrix = np.nan_to_num(
        np.array(matrix, np.float32), posinf=0, neginf=-1
    )  # an empty or infinite cell: no road
    if matrix.min() < 0:
        raise UserError("the graph has negative numbers: write 0 where there is no edge")
    if kind == "auto":
        kind = "distances" if matrix.max() > 1 and not matrix.diagonal().any() else "weights"
        say(f"note: the graph's numbers are taken as {kind} (--graph-kind overrules this)")
    if kind == "weights":
        return matrix
    linked = (matrix > 0) | np.eye(sensors, dtype=bool)
    kernel = np.exp(-((matrix / (matrix[linked].std() or 1)) ** 2))
    return kernel * (linked & (kernel >= 0.1))


def plain(name: str) -> str:
    """An id without what saving it may have changed: letter case, leading zeros, a trailing .0."""
    return re.sub(r"^0*(\d+?)(?:[.,]0+)?$", r"\1", name.casefold())


def positions(names: list[str], ids: list[str]) -> list[int | None]:
    row = {plain(name): n for n, name in enumerate(ids)} | {name: n for n, name in enumerate(ids)}
    return [row.get(name, row.get(plain(name))) for name in names]


def numbered(names: list[str]) -> bool:
    return [plain(name) for name in names] == [str(n) for n in range(len(names))]


def by_id(matrix: np.ndarray, rows: list[str], columns: list[str], ids: list[str]) -> np.ndarray:
    """A labelled matrix in the order of the data's sensors."""
    order: list[Any] = [positions(ids, labels) for labels in (rows, columns)]
    unknown = ", ".join(
        [name for name, n in zip(columns, positions(columns, ids), strict=True) if n is None][:9]
    )
    if absent := [name for name, *found in zip(ids, *order, strict=True) if None in found]:
        if len(columns) == len(ids) and rows == columns and (numbered(ids) or numbered(columns)):
            say("note: the data or the graph has no ids, so they are matched by order")
            return matrix
        also = f", and the data has no {unknown}" if unknown else ""
        raise UserError(
            f"the graph has no sensor {', '.join(absent[:9])}{also}: make the ids agree"
        )
    if unknown:
        say(f"note: the graph's sensors that the data lacks are left out, such as {unknown}")
    return matrix[np.ix_(*order)]


class ArraysOnly(pickle.Unpickler):
    """A pickle can name any function to call. This one knows only how to make numpy's arrays of numbers."""

    def find_class(self, module: str, name: str) -> Any:
        def dtype(code: str, *_: Any) -> np.dtype:
            if np.dtype(code).kind not in "biuf":
                raise pickle.UnpicklingError(f"it holds an array of {code}")
            return np.dtype(code, copy=True)

        makers = {
            "ndarray": None,  # only ever an argument of _reconstruct
            "dtype": dtype,
            "_reconstruct": lambda *_: np.empty(0),
            "_frombuffer": lambda data, kind, shape, order: np.frombuffer(data, kind).reshape(
                shape, order=order
            ),
        }
        if module.split(".")[0] == "numpy" and name in makers:
            return makers[name]
        if (module, name) == (
            "_codecs",
            "encode",
        ):  # how Python 3 writes bytes in the old protocols
            return lambda text, _: text.encode("latin-1")
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}")


def read_pickle(path: Path) -> tuple[list[str], np.ndarray]:
    try:
        with path.open("rb") as file:
            content = ArraysOnly(file, encoding="latin-1").load()
        labels, _, matrix = ([], {}, content) if isinstance(content, np.ndarray) else content
        labels, matrix = (
            [x.decode() if isinstance(x, bytes) else str(x) for x in labels],
            np.array(matrix, np.float32),
        )
        if labels and matrix.shape != (len(labels), len(labels)):
            raise ValueError("its ids and its matrix differ in size")
    except Exception as error:
        raise UserError(
            f"this is no pickle of a matrix or of [ids, rows, matrix] ({error}): save it as .npy"
        ) from None
    return labels, matrix


def read_table(path: Path, ids: list[str], cfg: DataConfig) -> np.ndarray:
    require("tables", f"reading {path}", "pandas")
    import pandas as pd

    from extras.tables.files import read_cells
    from extras.tables.numbers import as_text, is_blank, is_number, to_numbers

    cfg = replace(cfg, decimal="auto", sheet="")  # those describe the readings' file
    cells = read_cells(path, cfg)
    point, text = cells.attrs["point"], cells.apply(as_text)
    if "names" in cells.attrs:
        text = pd.concat([pd.DataFrame([cells.attrs["names"]]), text])
    filled = (text != "").sum(axis=1)
    text = text[(filled > 1).to_numpy()].reset_index(drop=True)  # not titles, remarks or empty rows
    if text.empty:
        raise UserError("this is neither an edge list nor a matrix")
    for row in range(min(len(text), 20)):
        if all(text.iloc[row].str.fullmatch(pattern).any() for pattern in (SOURCE, TARGET)):
            body = text[row + 1 :]
            return from_edges(
                body[(body != text.iloc[row]).any(axis=1)].set_axis(text.iloc[row], axis=1),
                path,
                ids,
                cfg,
            )
    rows, columns = text.shape
    if abs(rows - columns) > 1 or (columns <= 3 and min(rows, columns) < len(ids)):
        if columns > 4:
            raise UserError(
                f"the graph is {text.shape}, but the data has {len(ids)} sensors: give the matching --graph"
            )
        first = text.iloc[0]
        headed = not is_number(first).any() and positions(list(first[:2]), ids) == [None, None]
        names = ["from", "to", *(first[2:] if headed else ["", " "][: columns - 2])]
        return from_edges(text[int(headed) :].set_axis(names, axis=1), path, ids, cfg)
    both = rows == columns and (
        (
            rows == len(ids) + 1
            and (is_blank(text[0][:1]).all() or list(text[0][1:]) == list(text.iloc[0, 1:]))
        )
        or not is_number(text[0][:1]).all()
        and rows != len(ids)
    )
    top, left = (
        int(both or rows > columns),
        int(both or columns > rows),
    )  # a header row, an index column
    matrix = to_numbers(text.iloc[top:, left:], cfg, point)
    if top or left:
        across, down = list(text.iloc[0, left:]) if top else [], list(text[0][top:]) if left else []
        down = across if top and numbered(down) and not numbered(across) else down
        matrix = by_id(matrix, down or across, across or down, ids)
    return weights(matrix, len(ids), cfg.graph_kind)


def from_edges(edges: "pd.DataFrame", path: Path, ids: list[str], cfg: DataConfig) -> np.ndarray:
    from extras.tables.numbers import to_numbers

    def column(pattern: str) -> Any:
        return next(
            (n for n, name in enumerate(edges.columns) if re.fullmatch(pattern, name)), None
        )

    if edges.empty:
        raise UserError("the edge list has no edges: add some, or set --graph none")
    names = [*edges.iloc[:, column(SOURCE)], *edges.iloc[:, column(TARGET)]]
    orders = (
        [ids]
        if numbered(ids) or any(name in ids for name in names)
        else [ids, [*map(str, range(len(ids)))]]
    )
    if (
        numbered(ids) and (stations := path.with_suffix(".txt")).exists() and stations != path
    ):  # as PEMS03 has
        orders += [
            order
            for order in [stations.read_text(errors="replace").split()]
            if len(order) == len(ids)
        ]
    found = min((positions(names, order) for order in orders), key=lambda found: found.count(None))
    if unknown := list(
        dict.fromkeys(name for name, n in zip(names, found, strict=True) if n is None)
    ):
        raise UserError(
            f"the data has no sensor {', '.join(map(repr, unknown[:9]))}: make the ids agree"
        )
    source, target = np.array(found).reshape(2, -1)
    graph, kind = np.zeros((len(ids), len(ids)), np.float32), cfg.graph_kind
    weight, length = column(r"(?i).*(weight|gewicht).*|w"), column(r"(?i).*(cost|dist|length).*")
    if kind == "auto" and weight is None:  # as the field uses the PEMS lists
        say("note: each edge counts as 1, in both directions (--graph-kind overrules this)")
        graph[source, target] = graph[target, source] = source != target
        return graph
    choices = (length, weight) if kind == "distances" else (weight, length)
    if (chosen := next((n for n in choices if n is not None), 2)) >= edges.shape[1]:
        raise UserError(f"--graph-kind {kind} needs a third column in the edge list")
    graph[source, target] = numbers = to_numbers(edges.iloc[:, [chosen]], cfg, point=True)[:, 0]
    if len(blank := np.flatnonzero(~np.isfinite(numbers))):
        example = f"{ids[source[blank[0]]]} to {ids[target[blank[0]]]}"
        say(f"note: edges without a number are left out, {len(blank)} in all, such as {example}")
    say(
        f"note: the edges are directed, with {kind.replace('auto', 'weights')} (--graph-kind overrules this)"
    )
    return weights(graph, len(ids), kind.replace("auto", "weights"))
