"""Legs across the same two nodes, such as a house and its PV, make one unknown: an outlet."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array

from vvcd.grid.flow.impedance import Matrix, for_products
from vvcd.grid.model import Legs, Phasors


class Outlets:
    """Arrays have legs or outlets on their first axis, and a batch on their second."""

    def __init__(self, legs: Legs) -> None:
        self._response = legs.response
        self._low_pu, self._high_pu = legs.response.constant_between_pu()
        nodes, scales = legs.incidence.indices.tolist(), legs.incidence.data.tolist()
        edges = legs.incidence.indptr.tolist()
        numbers: dict[tuple[float, ...], int] = {}
        wirings = ((*nodes[a:b], *scales[a:b]) for a, b in pairwise(edges))
        self.of_leg = np.array([numbers.setdefault(w, len(numbers)) for w in wirings], np.intp)
        count = len(self.of_leg)
        self._shared = len(numbers) < count
        places = self.of_leg, np.arange(count)
        self._sum = for_products(csr_array((np.ones(count), places), (len(numbers), count)))
        first_legs = np.unique(self.of_leg, return_index=True)[1]
        self.incidence: Matrix = legs.incidence[first_legs].astype(complex)
        loads = self.total(legs.power_kva * legs.is_load)
        # A size for each: its loads' power, or else a load as large as its generation.
        self.nominal_kva: Phasors = np.where(loads != 0, loads, np.abs(self.total(legs.power_kva)))

    def total(self, per_leg: Phasors) -> Phasors:
        return self._sum @ per_leg if self._shared else per_leg

    def admittance(self, per_outlet: Phasors) -> Matrix:
        """The node admittance matrix of these admittances across the outlets."""
        return (self.incidence.T @ diags_array(per_outlet) @ self.incidence).tocsr()

    def currents(self, power_kva: Phasors) -> Callable[[Phasors], Phasors]:
        """What the outlets draw for the voltage across them, with these powers by leg."""
        power_kva = np.ascontiguousarray(power_kva, complex)
        constant_kva = self.total(power_kva)

        def draw(across: Phasors) -> Phasors:
            size = np.abs(across)
            drawn = constant_kva
            if np.count_nonzero((size <= self._low_pu) | (size > self._high_pu)):
                by_leg = size[self.of_leg] if self._shared else size
                drawn = self.total(self._response.power(power_kva.T, by_leg.T).T)
            current = drawn / across
            return np.conjugate(current, out=current)

        return draw
