"""What an integration is for, how it is to be done, and what it returns."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .. import kernel as cpu_kernel
from .. import settings
from ..batch import with_fields
from ..energy import SOLVERS
from ..member import Member
from ..precision import is_traced
from ..sparse import SparseMatrix
from .tableau import RODAS3, RODAS4, Tableau

# Above this many rows, one instance per vector lane leaves the cache, and BLAS is faster.
_LARGEST_IN_LANES = 128
# A sparse matrix with more rows than this is factored sparsely, even if that means the host.
_LARGEST_DENSIFIED = {"cpu": 100, "accelerator": 2_000}


class Goal(enum.IntEnum):
    CERTIFY = 0
    CROSS = 1
    TRACE = 2


class Plan(eqx.Module):
    solver: Any  # a diffrax solver, or None for the Rosenbrock method
    goal: Goal = eqx.field(static=True)
    linear_solver: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    kernel: bool = eqx.field(static=True)  # whether a CPU would run this in the kernel

    @property
    def tableau(self) -> Tableau:
        return RODAS3 if self.goal == Goal.CERTIFY else RODAS4


class Outcome(NamedTuple):
    """`first` and `second` depend on the goal.

    CERTIFY: x, and the potential. CROSS: for each gap (time, objective, lower bound, steps).
    TRACE: ln x at each save.
    """

    time: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    max_rate: Float[Array, "*batch"]
    first: Float[Array, "..."]
    second: Float[Array, "..."]


def platform_of(member: Member) -> str:
    """Where the data is committed, else JAX's default."""
    for leaf in jax.tree.leaves(member):
        if isinstance(leaf, jax.Array) and not is_traced(leaf):
            return next(iter(leaf.devices())).platform
    return jax.default_backend()


def choose_linear_solver(member: Member, name: str) -> tuple[Member, str]:
    """Resolve "auto", and store a dense matrix sparsely where that pays."""
    if name not in ("auto", *SOLVERS):
        raise ValueError(f"linear_solver is {name!r}, but must be one of {['auto', *SOLVERS]}.")
    A, n = member.A, member.A.shape[-2]
    if not isinstance(A, SparseMatrix) and A.ndim == 2 and not is_traced(member):
        thin = n > _LARGEST_IN_LANES and np.count_nonzero(np.asarray(A)) < 0.02 * A.size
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


def make_plan(
    member: Member, goal: Goal, solver: Any, linear_solver: str, max_steps: Any, backend: str
) -> tuple[Member, Plan]:
    if backend not in ("auto", "kernel", "jax"):
        raise ValueError(f"backend is {backend!r}, but must be 'auto', 'kernel' or 'jax'.")
    max_steps = settings.checked_max_steps(max_steps)
    if solver is not None:
        import diffrax

        if not isinstance(solver, diffrax.AbstractSolver):
            raise ValueError(f"solver must be one such as diffrax.Tsit5(), not {solver!r}.")
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)  # gives it an error estimate
    member, chosen = choose_linear_solver(member, linear_solver)

    is_sparse = isinstance(member.A, SparseMatrix)
    obstacle = None
    if backend != "jax":
        if solver is not None:
            obstacle = "it runs only the Rosenbrock method"
        elif linear_solver not in ("auto", "sparse" if is_sparse else "cholesky"):
            obstacle = f"it does not apply linear_solver={linear_solver!r} to this matrix"
        elif not is_sparse and member.A.shape[-2] > _LARGEST_IN_LANES and backend == "auto":
            obstacle = "the matrix is too large"
        elif cpu_kernel.law_of(member.dynamics) is None:
            obstacle = "it knows only the built-in schedules and responses"
        else:
            obstacle = cpu_kernel.library().obstacle
    if obstacle and backend == "kernel":
        raise ValueError(f"The kernel cannot run this: {obstacle}. Use backend='auto'.")
    return member, Plan(solver, goal, chosen, max_steps, backend != "jax" and not obstacle)
