"""From ln x to potentials and drops: the interface, and the plain way by a factor of M."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import precision
from ..decisions.rank import as_pivot
from ..decisions.step_size import worth_correcting
from ..problems.sparse import times, transpose_times
from .matrix import EnergyMatrix, EnergySolver
from .rows import Rows

Edges = Float[Array, " m"]
Nodes = Float[Array, " n"]


class Circuit(eqx.Module):
    """One instance's energy system, at any capacities x = e^u."""

    if TYPE_CHECKING:  # which would otherwise take an abstract variable for a field

        @property
        def rows(self) -> Rows: ...

        @property
        def c(self) -> Edges: ...
    else:
        rows: eqx.AbstractVar[Rows]
        c: eqx.AbstractVar[Edges]

    @abc.abstractmethod
    def solve(self, u: Edges) -> tuple[Nodes, Edges]:
        """The potential p, and the drops Aᵀp."""

    @abc.abstractmethod
    def shifted(self, u: Edges, excess: Edges) -> Callable[[Edges], Edges]:
        """v ↦ Aᵀ M̃⁻¹ A (v x / c), where M̃ has the conductances (1 + excess) x / c."""

    def near(self, u: Edges) -> "Circuit":
        """The same circuit, with any work done that capacities close to e^u can share."""
        return self

    def commodity(self, index: Any) -> "Circuit":
        """Of a circuit whose b has a column for each commodity, that of one."""
        return eqx.tree_at(lambda circuit: circuit.rows.b, self, self.rows.b[:, index])

    def resolves(self, u: Edges) -> Bool[Array, ""]:
        """Whether every drop is accurate at u, those along dead edges included."""
        return jnp.array(True)


class Plain(Circuit):
    """The fastest way, and exact while M is well conditioned.

    At a degenerate optimum M turns singular, unless a floor is added to x.
    """

    rows: Rows
    c: Edges
    solver: EnergySolver
    floor: Float[Array, " #m"]

    def _matrix(self, x: Edges) -> EnergyMatrix:
        return EnergyMatrix(self.rows.A, (x + self.floor) / self.c, self.rows.ground)

    def solve(self, u: Edges) -> tuple[Nodes, Edges]:
        potential = self.solver.inverse(self._matrix(jnp.exp(u)))(self.rows.b)
        return potential, transpose_times(self.rows.A, potential)

    def shifted(self, u: Edges, excess: Edges) -> Callable[[Edges], Edges]:
        A, x = self.rows.A, jnp.exp(u)
        inverse = self.solver.inverse(self._matrix(x * (1 + excess)))
        return lambda voltage: transpose_times(A, inverse(times(A, x / self.c * voltage)))

    def correcting(
        self, u: Edges, excess: Edges, settling: Bool[Array, ""]
    ) -> Callable[[Edges], Nodes]:
        """q ↦ M̃⁻¹ (b - A q), with M̃ as in `shifted`."""
        inverse, b = self.solver.inverse(self._matrix(jnp.exp(u) * (1 + excess))), self.rows.b
        return lambda flow: inverse(worth_correcting(b - times(self.rows.A, flow), b, settling))

    def resolves(self, u: Edges) -> Bool[Array, ""]:
        """Solve for a potential that is known, and see how well it comes back."""
        matrix, (n, m) = self._matrix(jnp.exp(u)), self.rows.A.shape
        lengths = (
            EnergyMatrix(self.rows.A, jnp.ones(m, u.dtype), self.rows.ground).diagonal() ** 0.5
        )
        known = np.random.default_rng(0).uniform(-1, 1, n).astype(u.dtype)
        found = lengths * self.solver.inverse(matrix)(matrix(known / lengths))
        error = jnp.max(jnp.abs(found - known), initial=0)
        return as_pivot(error) >= precision.current().thresholds.least_pivot
