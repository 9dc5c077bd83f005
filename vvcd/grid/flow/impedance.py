"""Voltages from injected currents, at any stepper positions, in a few matrix products.

Substitution through LU factors is a long chain of tiny steps. Here the inverse is partitioned
instead. A stage solves small clusters of nodes on their own and hands the currents on to the
fewer nodes between them:

    volts = local @ current + spread @ next_stage(gather @ current)

The last stage has a dense inverse, and hands on the voltages at the steppers' nodes, its ports.
A stepper away from its position in the matrix injects a current there.
Arrays have nodes on their first axis, and a batch on their second.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack
from scipy.sparse.linalg import LinearOperator, splu

from vvcd.grid.model import Bools, Floats, Ints, Phasors

DENSE_NODES = 300  # up to here a dense inverse is faster than one more stage
DENSE_ENTRIES = 10_000  # up to here a dense product takes less than the call to a sparse one
STAGE_SHRINK = 6  # larger clusters fill `local`; smaller ones need more stages
PIVOT_SHARE = 0.01  # of its row's largest entry: a smaller pivot waits for the last stage
LEAST_PROGRESS = 0.01  # of the nodes in a round; a mesh that fills in yields less

Matrix = Any  # sparse, dense or a LinearOperator: only `@` is asked of it


class _Stage(NamedTuple):
    local: Matrix
    gather: Matrix
    spread: Matrix


class Transfer:
    """Some of the voltages, for some of the currents."""

    def __init__(self, stages: Sequence[_Stage]) -> None:
        self._local, self._gather, self._spread = stages[0]
        self._next = Transfer(stages[1:]) if len(stages) > 1 else None

    def __call__(self, current: Phasors, at_ports: Callable[[Phasors], Phasors]) -> Phasors:
        """`at_ports` gives the current that the steppers inject, for the voltages without them."""
        gathered = self._gather @ current
        beyond = self._next(gathered, at_ports) if self._next else at_ports(gathered)
        volts: Phasors = self._spread @ beyond
        volts += self._local @ current
        return volts


class Impedance:
    """The inverse of an admittance matrix. Raises RuntimeError if that is singular."""

    def __init__(self, admittance: Matrix, ports: Ints) -> None:
        # Elimination relies on symmetry, which a source with Z2 unlike Z1 lacks.
        lopsided = _row_max(admittance - admittance.T) > 1e-9 * np.abs(admittance.diagonal())
        nodes = np.arange(admittance.shape[0])
        kept = np.isin(nodes, ports) | lopsided
        self._stages = []
        while len(nodes) > DENSE_NODES:
            goal = max(len(nodes) // STAGE_SHRINK, DENSE_NODES * 2 // 3)
            stage, admittance, left = _eliminate(admittance, kept[nodes], goal)
            self._stages.append(stage)
            nodes = nodes[left]
            if len(nodes) > goal:
                break
        factors, size = factorise(admittance), len(nodes)
        at_ports = (nodes[:, None] == ports).astype(complex)
        local: Matrix = LinearOperator((size, size), factors.solve, None, factors.solve, complex)
        if size <= DENSE_NODES:
            local = factors.solve(np.eye(size, dtype=complex))
        spread = factors.solve(at_ports)
        self._stages.append(_Stage(local, factors.solve(at_ports, "T").T, spread))
        self.among_ports: Phasors = spread[np.searchsorted(nodes, ports)]

    def transfer(self, outputs: Matrix, inputs: Matrix) -> Transfer:
        """Gives `outputs @ volts` for the node currents `inputs.T @ current`."""
        first, *rest = self._stages
        local = outputs @ (first.local @ inputs.T)
        first = _Stage(*map(_compact, (local, first.gather @ inputs.T, outputs @ first.spread)))
        return Transfer([first, *rest])


def for_products(matrix: Matrix, dtype: type = complex) -> Matrix:
    """A sparse matrix, in the form that is the quickest to multiply by."""
    rows, columns = matrix.shape
    return (matrix.toarray() if rows * columns <= DENSE_ENTRIES else matrix).astype(dtype)


def factorise(admittance: Matrix) -> Any:
    options = {"SymmetricMode": True}
    return splu(admittance.tocsc(), "MMD_AT_PLUS_A", PIVOT_SHARE, options=options)


def _eliminate(admittance: Matrix, kept: Bools, goal: int) -> tuple[_Stage, Matrix, Ints]:
    """One stage, the admittance among the nodes that it leaves, and those nodes.

    Each round takes out nodes that are no neighbours of each other, so a chain of n nodes is gone
    in some log(n) rounds and the products stay sparse.
    """
    size = admittance.shape[0]
    nodes = np.arange(size)
    gather = eye_array(size, dtype=complex, format="csr")
    rows, pivots = [csr_array((0, size), dtype=complex)], [np.empty(0, complex)]
    tie_break = np.random.default_rng(0).random(size)
    while len(nodes) > goal:
        diagonal = admittance.diagonal()
        free = ~kept[nodes] & (np.abs(diagonal) > PIVOT_SHARE * _row_max(admittance))
        # Those with the fewest neighbours go first: they cause the least fill.
        urgency = free / (np.diff(admittance.indptr) + tie_break[nodes])
        around = csr_array((urgency[admittance.indices], admittance.indices, admittance.indptr))
        goes = free & (urgency >= _row_max(around))
        if goes.sum() < LEAST_PROGRESS * len(nodes):
            break
        rest, onward = admittance[~goes], admittance[goes][:, ~goes]
        passed = (diags_array(-1 / diagonal[goes]) @ onward).T.tocsr()
        admittance = (rest[:, ~goes] + passed @ onward).tocsr()
        rows.append(gather[goes])
        pivots.append(diagonal[goes])
        gather = gather[~goes] + passed @ rows[-1]
        nodes = nodes[~goes]
    lower: Matrix = vstack(rows)
    local = lower.T @ (diags_array(1 / np.concatenate(pivots)) @ lower)
    return _Stage(local.tocsr(), gather, gather.T.tocsr()), admittance, nodes


def _row_max(matrix: Matrix) -> Floats:
    largest = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return largest


def _compact(matrix: Matrix) -> Matrix:
    return np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()
