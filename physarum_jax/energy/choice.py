"""Which circuit a member gets: the fastest first, and an exact one if that cannot resolve it."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..batching.inputs import Member
from ..batching.mapping import where_members, with_fields
from ..decisions.ending import runs_again
from ..decisions.floor import spread_widely
from ..dynamics.nonlinear import Nonlinear
from ..precision import inside_jit, is_traced
from ..problems.sparse import SparseMatrix
from . import SOLVERS

# Above this many rows, a dense matrix that is nearly all zeros is stored sparsely.
_LARGEST_THIN = 128
# A sparse matrix with more rows than this is factored sparsely, even if that means the host.
_LARGEST_DENSIFIED = {"cpu": 100, "accelerator": 2_000}
LARGEST_TABLEAU = 2**21  # entries
# With commodities on more columns than this, the Jacobian is never formed.
LARGEST_COUPLED = 1200


class CircuitKind(enum.Enum):
    FLOORED = "a factor of M, with a floor under x"
    PLAIN = "a factor of M"
    BASIS = "a basis of the widest edges"
    MESH = "star-mesh elimination"


class CircuitChoice(NamedTuple):
    """How to solve the energy system.

    Attributes:
        kind: The circuit to use.
        linear_solver: The name of what factors M, where that is done.
        fallback: The circuit for the members that `kind` leaves unresolved, if there is one.
        iterative: Whether the Jacobian of commodities is too large to form.
        carried: Whether steps carry the potentials along. The fallback then solves for them, and
            takes every member that did not converge.
    """

    kind: CircuitKind
    linear_solver: str
    fallback: CircuitKind | None = None
    iterative: bool = False
    carried: bool = False

    def carrying(self) -> "CircuitChoice":
        if self.kind != CircuitKind.FLOORED:
            return self
        return self._replace(carried=True, fallback=self.fallback or CircuitKind.FLOORED)

    def safest(self) -> "CircuitChoice":
        return self._replace(kind=self.fallback or self.kind, fallback=None, carried=False)


def platform_of(member: Member) -> str:
    """Where the data is committed, else JAX's default."""
    for leaf in jax.tree.leaves(member):
        if isinstance(leaf, jax.Array) and not is_traced(leaf):
            return next(iter(leaf.devices())).platform
    return jax.default_backend()


def _linear_solver(member: Member, name: str) -> tuple[Member, str]:
    """Resolve "auto", and store a dense matrix sparsely where that pays."""
    if name not in ("auto", *SOLVERS):
        raise ValueError(f"linear_solver is {name!r}, but must be one of {['auto', *SOLVERS]}.")
    A, n = member.A, member.A.shape[-2]
    if not isinstance(A, SparseMatrix) and A.ndim == 2 and not is_traced(member):
        thin = n > _LARGEST_THIN and np.count_nonzero(np.asarray(A)) < 0.02 * A.size
        if n > 0 and (name == "sparse" or (name == "auto" and thin)):
            A = SparseMatrix.from_scipy(np.asarray(A))
            member = with_fields(member, A=A)
    if name != "auto":
        return member, name
    # CG is never chosen: `physarum-jax bench` finds no size at which it beats a direct solver.
    if not isinstance(A, SparseMatrix):
        return member, "cholesky"
    limit = _LARGEST_DENSIFIED["cpu" if platform_of(member) == "cpu" else "accelerator"]
    return member, "sparse" if n > limit else "cholesky"


def choose_method(
    member: Member, name: str, may_floor: bool = False
) -> tuple[Member, CircuitChoice]:
    member, solver = _linear_solver(member, name)
    A, (n, m) = member.A, member.A.shape[-2:]
    network = isinstance(A, SparseMatrix) and A.pattern.is_network
    kind, fallback = CircuitKind.PLAIN, CircuitKind.MESH if network else None
    # A floor would hold a nonlinear dynamics at rest in another place.
    if may_floor and not isinstance(member.dynamics, Nonlinear):
        wide = network and (
            is_traced(member.c) or spread_widely(cast(Array, np.asarray(member.c))).any()
        )
        kind, fallback = CircuitKind.FLOORED, CircuitKind.MESH if wide else None
    elif network and name in ("auto", "sparse"):
        kind, fallback = CircuitKind.MESH, None
    elif not network and n * m <= LARGEST_TABLEAU:
        fallback = CircuitKind.BASIS
    return member, CircuitChoice(kind, solver, fallback, m > LARGEST_COUPLED)


def _branch(
    condition: Bool[Array, ""], then: Callable[[], Any], otherwise: Callable[[], Any]
) -> Any:
    """`lax.cond`, except that a known condition compiles one branch only."""
    if is_traced(condition) or inside_jit():
        return jax.lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()


def with_fallback(
    method: CircuitChoice, member: Member, run: Callable[[CircuitChoice, Member], Any]
) -> tuple[Any, Bool[Array, "*batch"]]:
    """Run a batch, and run again from the start the members whose `status` calls for it.

    Returns:
        The merged results, and which members took the fallback.
    """
    first = run(method, member)
    again = runs_again(first.status, method.carried)
    if method.fallback is None:
        return first, jnp.zeros_like(again)

    def merged() -> Any:
        # The others are passed off as infeasible, so that they take no step.
        second = run(method.safest(), with_fields(member, admissible=member.admissible * again))
        return where_members(again, second, first)

    return _branch(again.any(), merged, lambda: first), again


def as_needed(
    method: CircuitChoice, fell_back: Bool[Array, ""], run: Callable[[CircuitChoice], Any]
) -> Any:
    """Go over the ground of an earlier run, by a method that is exact for all of its members."""
    if method.fallback is None:
        return run(method)
    return _branch(fell_back, lambda: run(method.safest()), lambda: run(method))


def narrowed(method: CircuitChoice, fell_back: Bool[Array, ""]) -> CircuitChoice:
    """The one method that `as_needed` will take, if that is known before compiling."""
    if is_traced(fell_back):
        return method
    return method.safest() if fell_back else method._replace(fallback=None)
