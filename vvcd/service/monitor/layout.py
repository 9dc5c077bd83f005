"""Where each bus goes on the map: at the model's coordinates, or else on a laid-out tree."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from vvcd.grid.model import Bools, Floats

LEAST_PLACED = 0.25  # of the buses; models often place the primary and leave out the services
STRAY = 20  # a bus this many times further out than most is a placeholder, such as 0, 0

Pairs = Collection[tuple[int, int]]  # of buses


class Tree(NamedTuple):
    parent: list[int]  # of each bus; the source is its own
    outwards: list[int]  # every bus but the source, each after its parent
    source: int


def grow_tree(count: int, source: int, closed: Pairs, ties: Pairs) -> Tree:
    """A tie is crossed only where nothing else reaches."""
    ends = np.array([*closed, *ties], dtype=np.int32).reshape(-1, 2)
    costs = np.repeat([1.0, count], [len(closed), len(ties)])
    graph = csr_array((costs, (ends[:, 0], ends[:, 1])), shape=(count, count))
    cost, parent, _ = dijkstra(
        graph, directed=False, indices=[source], return_predecessors=True, min_only=True
    )
    outwards = np.argsort(cost, kind="stable")[1:]
    return Tree(np.where(parent < 0, source, parent).tolist(), outwards.tolist(), source)


def from_coordinates(tree: Tree, xy: Floats) -> Floats | None:
    """A bus with none sits on its neighbour. None if too few have them to make a map."""
    placed = _believable(xy)
    if placed.mean() < LEAST_PLACED or not np.ptp(xy[placed], axis=0).any():
        return None
    xy = xy.copy()
    inwards = [(bus, tree.parent[bus]) for bus in reversed(tree.outwards)]
    for known, unknown in inwards + [(parent, bus) for bus, parent in reversed(inwards)]:
        if placed[known] and not placed[unknown]:
            xy[unknown], placed[unknown] = xy[known], True
    xy -= xy.min(axis=0)
    return xy / float(xy.max())


def _believable(xy: Floats) -> Bools:
    given: Bools = np.isfinite(xy.sum(axis=1))
    if not given.any():
        return given
    out: Floats = np.hypot(*(xy - np.median(xy[given], axis=0)).T)
    return np.less_equal(out, STRAY * np.quantile(out[given], 0.75))


def as_diagram(tree: Tree) -> Floats:
    """A one-line diagram: the longest way runs left to right, and no lateral crosses another.

    A bus's column counts the buses before it. Each lateral takes the nearest row that is free, and
    those furthest out choose first.
    """
    children = _children_longest_first(tree)
    xy = np.zeros((len(children), 2), dtype=np.intp)
    for bus in tree.outwards:
        xy[bus, 0] = xy[tree.parent[bus], 0] + 1
    rows_taken = {side: np.zeros(xy[:, 0].max() + 1, dtype=np.intp) for side in (1, -1)}
    waiting = [tree.source]
    while waiting:
        run = [waiting.pop()]
        while children[run[-1]]:
            run.append(children[run[-1]][0])
        if run[0] != tree.source:
            column, row = xy[tree.parent[run[0]]]
            span = slice(column, column + len(run) + 1)
            side = np.sign(row) or min(rows_taken, key=lambda side: rows_taken[side][span].max())
            rows_taken[side][span] = rows_taken[side][span].max() + 1
            xy[run, 1] = side * rows_taken[side][column]
        waiting += [lateral for bus in run for lateral in children[bus][1:]]
    xy -= xy.min(axis=0)
    return xy.astype(float)


def _children_longest_first(tree: Tree) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in tree.parent]
    length = [0] * len(children)
    for bus in reversed(tree.outwards):
        parent = tree.parent[bus]
        children[parent].append(bus)
        length[parent] = max(length[parent], length[bus] + 1)
    return [sorted(each, key=lambda bus: -length[bus]) for each in children]
