"""Graphs in any of the field's formats, matched to the data's sensors by id."""

import pickle
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from data import DataArgs, UserError
from extras.install.optional import require
from extras.sources.containers import matlab_arrays
from extras.tables.names import folded, listed
from harness.messages import say
from harness.reading import is_roads, read_array

if TYPE_CHECKING:
    import pandas as pd

SOURCE = r"(?i)(from|source|src|origin|start|upstream|von)(.?(id|node|sensor|station).*)?|u|i"
TARGET = (
    r"(?i)(to|target|dst|dest(ination)?|end|downstream|nach)(.?(id|node|sensor|station).*)?|v|j"
)
WEIGHT = r"(?i).*(weight|gewicht).*|w"
LENGTH = r"(?i).*(cost|dist|length).*"
LEAST_WEIGHT = 0.1  # of an edge that is made from a distance


def read_graph(path: Path, ids: list[str], cfg: DataArgs) -> np.ndarray:
    try:
        matrix = read_array(path)
        if matrix is None and path.suffix.lower() == ".npz":
            return _read_sparse(path, len(ids), cfg)
        if matrix is not None and len(matrix) == 2 != len(ids):
            return _from_edge_index(matrix, None, len(ids), cfg)
        if matrix is None and path.suffix.lower() in (".pkl", ".pickle"):
            labels, matrix = read_pickle(path)
            if labels:
                matrix = by_id(matrix, labels, labels, ids)
        if path.suffix.lower() == ".mat":
            matrix = _matlab_graph(path, len(ids))
        if matrix is None:
            return read_table(path, ids, cfg)
        return weights(matrix, len(ids), cfg)
    except UserError as error:
        raise UserError(error if str(path) in str(error) else f"{path}: {error}") from None


def _read_sparse(path: Path, sensors: int, cfg: DataArgs) -> np.ndarray:
    """What scipy's save_npz writes, or PyTorch Geometric's edge_index with its weights."""
    with np.load(path) as archive:
        if "edge_index" in archive:
            numbers = archive.get("edge_weight", archive.get("edge_attr"))
            return _from_edge_index(archive["edge_index"], numbers, sensors, cfg)
        if "format" not in archive:
            raise UserError(f"it holds {listed(archive)}: save one matrix, or an edge_index")
    require("tables", f"reading {path}", "scipy")
    from scipy.sparse import load_npz

    matrix = load_npz(path)
    if matrix.shape != (sensors, sensors):
        raise _wrong_shape(matrix.shape, sensors)
    return weights(matrix.toarray(), sensors, cfg)


def _from_edge_index(index: np.ndarray, numbers: Any, sensors: int, cfg: DataArgs) -> np.ndarray:
    is_pairs = index.ndim == 2 and len(index) == 2 and index.size and index.dtype.kind in "iu"
    if not is_pairs or not 0 <= index.min() <= index.max() < sensors:
        wanted = f"two rows of sensors' numbers, from 0 to {sensors - 1}"
        raise UserError(
            f"the graph is {index.shape}: give {sensors} x {sensors} numbers, or {wanted}"
        )
    numbers = np.ones(index.shape[1]) if numbers is None else numbers
    if numbers.size != index.shape[1]:
        raise UserError(
            f"it has {index.shape[1]} edges, and {numbers.shape} weights: save one each"
        )
    return _from_numbers(index[0], index[1], numbers.ravel(), "weight", sensors, cfg)


def _matlab_graph(path: Path, sensors: int) -> np.ndarray:
    arrays = matlab_arrays(path)
    fitting = [array for array in arrays.values() if array.shape == (sensors, sensors)]
    if len(fitting) != 1:
        members = listed(f"{name} {array.shape}" for name, array in arrays.items()) or "no array"
        raise UserError(f"it holds {members}: save one matrix of {sensors} x {sensors} in a file")
    return fitting[0]


def _wrong_shape(shape: tuple[int, ...], sensors: int) -> UserError:
    sizes = f"the graph is {shape}, but the data has {sensors} sensors"
    return UserError(f"{sizes}: give the matching --graph")


def weights(
    matrix: np.ndarray, sensors: int, cfg: DataArgs, listed_pairs: np.ndarray | None = None
) -> np.ndarray:
    """Check a dense graph, and turn distances into weights."""
    if matrix.shape != (sensors, sensors):
        raise _wrong_shape(matrix.shape, sensors)
    # An empty or infinite cell means no road.
    matrix = np.nan_to_num(np.array(matrix, np.float32), posinf=0, neginf=-1)
    if matrix.min() < 0:
        raise UserError("the graph has negative numbers: write 0 where there is no edge")
    kind = cfg.graph_kind
    if kind == "auto":
        kind = "distances" if _may_be_distances(matrix) else "weights"
        say(f"note: the graph's numbers are taken as {kind} (--graph-kind overrules this)")
    if kind == "weights":
        return matrix

    # Among most pairs, the field keeps the near ones: exp(-d² / σ²), from LEAST_WEIGHT on.
    loops = np.eye(sensors, dtype=bool)
    linked = (matrix > 0) | loops
    kernel = np.exp(-((matrix / (matrix[linked].std() or 1)) ** 2))
    near = kernel * (linked & (kernel >= LEAST_WEIGHT))
    has_most_pairs = not is_roads(linked) or (listed_pairs is None and linked.all())
    if cfg.old_rules or (has_most_pairs and near[~loops].any()):
        return near
    # Roads all stay.
    roads = (linked if listed_pairs is None else listed_pairs) & ~loops
    usual = np.sqrt(np.square(matrix[roads]).sum() / max(roads.sum(), 1)) or 1
    return roads * np.exp(-((matrix / usual) ** 2)).clip(min=LEAST_WEIGHT).astype(np.float32)


def _may_be_distances(matrix: np.ndarray) -> bool:
    return bool(np.nanmax(matrix) > 1 and not matrix.diagonal().any())


def plain(name: str) -> str:
    """An id without what saving it may have changed: spaces, case, leading zeros, a trailing .0."""
    return re.sub(r"^0*(\d+?)(?:[.,]0+)?$", r"\1", folded(name))


def positions(names: list[str], ids: list[str]) -> list[int | None]:
    """Where each name is among the ids. An exact match comes first."""
    exactly = {name: n for n, name in enumerate(ids)}
    roughly = {plain(name): n for n, name in enumerate(ids)}
    return [exactly[name] if name in exactly else roughly.get(plain(name)) for name in names]


def numbered(names: list[str]) -> bool:
    return [plain(name) for name in names] == [str(n) for n in range(len(names))]


def _unmatched(names: list[str], ids: list[str]) -> list[str]:
    found = positions(names, ids)
    return list(dict.fromkeys(name for name, n in zip(names, found, strict=True) if n is None))


def by_id(matrix: np.ndarray, rows: list[str], columns: list[str], ids: list[str]) -> np.ndarray:
    """A labelled matrix in the order of the data's sensors."""
    absent = list(dict.fromkeys(_unmatched(ids, rows) + _unmatched(ids, columns)))
    unknown = listed(_unmatched(columns, ids), 9)
    if absent:
        if len(columns) == len(ids) and rows == columns and (numbered(ids) or numbered(columns)):
            say("note: the data or the graph has no ids, so they are matched by order")
            return matrix
        also = f", and the data has no {unknown}" if unknown else ""
        raise UserError(f"the graph has no sensor {listed(absent, 9)}{also}: make the ids agree")
    if unknown:
        say(f"note: the graph's sensors that the data lacks are left out, such as {unknown}")
    return matrix[np.array(positions(ids, rows))][:, np.array(positions(ids, columns))]


class ArraysOnly(pickle.Unpickler):
    """A pickle can name any function to call. This one can only make numpy's arrays of numbers."""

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
    """The ids, if it has any, and the matrix."""
    try:
        with path.open("rb") as file:
            content = ArraysOnly(file, encoding="latin-1").load()
        labels, _, matrix = ([], {}, content) if isinstance(content, np.ndarray) else content
        labels = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
        matrix = np.array(matrix, np.float32)
        if labels and matrix.shape != (len(labels), len(labels)):
            raise ValueError("its ids and its matrix differ in size")
    except Exception as error:
        cause = f"this is no pickle of a matrix or of [ids, rows, matrix] ({error})"
        raise UserError(f"{cause}: save it as .npy") from None
    return labels, matrix


def read_table(path: Path, ids: list[str], cfg: DataArgs) -> np.ndarray:
    """An edge list or a matrix."""
    require("tables", f"reading {path}", "pandas")
    import pandas as pd

    from extras.tables.files import read_cells
    from extras.tables.numbers import as_text

    cfg = replace(cfg, decimal="auto", sheet="", markers=())  # those describe the readings' file
    cells = read_cells(path, cfg)
    text = cells.apply(as_text)
    if "names" in cells.attrs:
        text = pd.concat([pd.DataFrame([cells.attrs["names"]]), text])
    filled = (text != "").sum(axis=1)
    text = text[(filled > 1).to_numpy()].reset_index(drop=True)  # not titles, remarks or empty rows
    if text.empty:
        raise UserError("this is neither an edge list nor a matrix")
    edges = _edge_list(text, ids)
    if edges is not None:
        return from_edges(edges, path, ids, cfg)
    return weights(_matrix(text, ids, cfg, cells.attrs["point"]), len(ids), cfg)


def _edge_list(text: "pd.DataFrame", ids: list[str]) -> "pd.DataFrame | None":
    """The edges, under a header that names source and target; None for a matrix."""
    from extras.tables.numbers import is_number

    for row in range(min(len(text), 20)):
        header = text.iloc[row]
        if header.str.fullmatch(SOURCE).any() and header.str.fullmatch(TARGET).any():
            body = text[row + 1 :]
            return body[(body != header).any(axis=1)].set_axis(header, axis=1)
    rows, columns = text.shape
    is_too_small = columns <= 3 and min(rows, columns) < len(ids)
    if abs(rows - columns) <= 1 and not is_too_small:
        return None
    if columns > 4:
        raise _wrong_shape(text.shape, len(ids))
    first = text.iloc[0]
    if not is_number(first).any() and positions(list(first[:2]), ids) == [None, None]:
        return text[1:].set_axis(["from", "to", *first[2:]], axis=1)
    return text.set_axis(["from", "to", "", " "][:columns], axis=1)


def _matrix(text: "pd.DataFrame", ids: list[str], cfg: DataArgs, point: bool) -> np.ndarray:
    """A matrix with or without a header row and an index column, in the sensors' order."""
    from extras.tables.numbers import is_blank, is_number, to_numbers

    rows, columns = text.shape
    corner = text[0][:1]
    is_mirrored = list(text[0][1:]) == list(text.iloc[0, 1:])
    is_one_larger = rows == len(ids) + 1 and (is_blank(corner).all() or is_mirrored)
    is_labelled = rows != len(ids) and not is_number(corner).all()
    has_both = rows == columns and (is_one_larger or is_labelled)
    top = int(has_both or rows > columns)
    left = int(has_both or columns > rows)
    matrix = to_numbers(text.iloc[top:, left:], cfg, point)
    if not top and not left:
        return matrix
    across = list(text.iloc[0, left:]) if top else []
    down = list(text[0][top:]) if left else []
    if top and numbered(down) and not numbered(across):
        down = across
    return by_id(matrix, down or across, across or down, ids)


def _column(edges: "pd.DataFrame", pattern: str) -> Any:
    """The number of the first column of such a name, or None."""
    return next((n for n, name in enumerate(edges.columns) if re.fullmatch(pattern, name)), None)


def _sensor_numbers(names: list[str], path: Path, ids: list[str]) -> np.ndarray:
    """Edges name their ends by id, by row number, or, as PEMS03's do, by a list in a .txt file.

    A sensor that the data lacks is -1. As in a matrix, all of the data's must then be there.
    """
    orders = [ids]
    rows = [str(n) for n in range(len(ids))]
    if not numbered(ids) and set(ids).isdisjoint(names) and not _unmatched(names, rows):
        orders.append(rows)
    listing = path.with_suffix(".txt")
    if numbered(ids) and listing.exists() and listing != path:
        stations = listing.read_text(errors="replace").split()
        if len(stations) == len(ids):
            orders.append(stations)
    order = min(orders, key=lambda order: positions(names, order).count(None))
    unknown = listed(map(repr, _unmatched(names, order)), 9)
    absent = listed(_unmatched(order, names), 9)
    if unknown and absent:
        raise UserError(
            f"the data has no sensor {unknown}, and no edge names its {absent}: make the ids agree,"
            " or give a sensor without roads an edge to itself"
        )
    if unknown:
        say(f"note: the graph's sensors that the data lacks are left out, such as {unknown}")
    return np.array([-1 if n is None else n for n in positions(names, order)])


def from_edges(edges: "pd.DataFrame", path: Path, ids: list[str], cfg: DataArgs) -> np.ndarray:
    from extras.tables.numbers import to_numbers

    if edges.empty:
        raise UserError("the edge list has no edges: add some, or set --graph none")
    ends = [*edges.iloc[:, _column(edges, SOURCE)], *edges.iloc[:, _column(edges, TARGET)]]
    pairs = _sensor_numbers(ends, path, ids).reshape(2, -1)  # (2, edges)
    is_inside = (pairs >= 0).all(axis=0)
    if not is_inside.any():
        raise UserError("no edge links two of the data's sensors: add some, or set --graph none")
    edges = edges[is_inside]
    source, target = pairs[:, is_inside]
    graph = np.zeros((len(ids), len(ids)), np.float32)
    graph[source, target] = graph[target, source] = source != target
    weight = _column(edges, WEIGHT)
    length = _column(edges, LENGTH)
    choices = (length, weight) if cfg.graph_kind == "distances" else (weight, length)
    chosen = next((n for n in choices if n is not None), 2)
    is_plain = cfg.old_rules or is_roads(graph > 0) or chosen >= edges.shape[1]
    if cfg.graph_kind == "auto" and weight is None and is_plain:  # as the field uses the PEMS lists
        say("note: each edge counts as 1, in both directions (--graph-kind overrules this)")
        return graph
    if chosen >= edges.shape[1]:
        raise UserError(f"--graph-kind {cfg.graph_kind} needs a third column in the edge list")
    numbers = to_numbers(edges.iloc[:, [chosen]], cfg, point=True)[:, 0]
    blank = np.flatnonzero(~np.isfinite(numbers))
    if len(blank):
        example = f"{ids[source[blank[0]]]} to {ids[target[blank[0]]]}"
        say(f"note: edges without a number are left out, {len(blank)} in all, such as {example}")
    name = {weight: "weight", length: "length"}.get(chosen, "")
    return _from_numbers(source, target, numbers, name, len(ids), cfg)


def _from_numbers(
    source: np.ndarray,
    target: np.ndarray,
    numbers: np.ndarray,
    name: str,
    sensors: int,
    cfg: DataArgs,
) -> np.ndarray:
    """Edges with a number each, which the file calls a "weight", a "length", or nothing."""
    graph = np.zeros((sensors, sensors), np.float32)
    graph[source, target] = numbers
    listed_pairs = np.zeros((sensors, sensors), bool)
    listed_pairs[source, target] = np.isfinite(numbers)
    kind = cfg.graph_kind
    if kind == "auto" and name == "weight" and _may_be_distances(graph) and not cfg.old_rules:
        cause = f"its weights go up to {np.nanmax(graph):g}, so they may be distances"
        raise UserError(f"{cause}: add --graph-kind distances, or --graph-kind weights")
    if kind == "auto":
        are_lengths = name == "length" or not name and _may_be_distances(graph)
        kind = "distances" if are_lengths else "weights"
    say(f"note: the edges are directed, with {kind} (--graph-kind overrules this)")
    return weights(graph, sensors, replace(cfg, graph_kind=kind), listed_pairs)
