"""Decides how an integration is to be done."""

import functools
import warnings
from typing import Any

import numpy as np

from .. import kernel as cpu_kernel
from .. import precision
from ..batching.inputs import Member
from ..energy.choice import choose_method, platform_of
from ..energy.parts import may_have_parts
from ..gpu import emulator
from ..integrate.plan import Goal, Plan
from ..precision import is_traced
from ..problems.sparse import SparseMatrix


@functools.cache
def report_slow_route(operation: str) -> None:
    warnings.warn(
        f"This dynamics uses {operation}, which the C++ kernel lacks, so it runs in pure JAX, "
        'several times slower. Write it another way, or pass backend="jax" to silence this.',
        stacklevel=2,
    )


def _many_dense_rows(member: Member) -> bool:
    """With commodities in its lanes the kernel factors in each alike, and BLAS overtakes it."""
    dense = not isinstance(member.A, SparseMatrix)
    return member.commodities and dense and member.A.shape[-2] > 128


def _may_floor(member: Member) -> bool:
    """A jointly sparse optimum is degenerate, and the floor that a fine gap allows is all noise."""
    if not member.commodities or isinstance(member.A, SparseMatrix) or is_traced(member.gaps):
        return True
    return bool(np.min(np.asarray(member.gaps)) > 0.05 * precision.current().gap)


def make_plan(
    member: Member, goal: Goal, solver: Any, linear_solver: str, max_steps: int, backend: str
) -> tuple[Member, Plan]:
    if backend not in ("auto", "kernel", "jax"):
        raise ValueError(f"backend is {backend!r}, but must be 'auto', 'kernel' or 'jax'.")
    if solver is not None:
        import diffrax

        if not isinstance(solver, diffrax.AbstractSolver):
            raise ValueError(f"solver must be one such as diffrax.Tsit5(), not {solver!r}.")
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)  # gives it an error estimate
    member, method = choose_method(
        member, linear_solver, goal == Goal.CERTIFY and _may_floor(member)
    )

    is_sparse = isinstance(member.A, SparseMatrix)
    obstacle, on_cpu = None, platform_of(member) == "cpu"
    emulated = backend == "kernel" and on_cpu and emulator.is_wanted()
    if backend != "jax":
        if solver is not None:
            obstacle = "it runs only the Rosenbrock method"
        elif linear_solver not in ("auto", "sparse" if is_sparse else "cholesky"):
            obstacle = f"it does not apply linear_solver={linear_solver!r} to this matrix"
        elif backend == "auto" and _many_dense_rows(member):
            obstacle = "the matrix is too large"
        elif obstacle := cpu_kernel.library().obstacle:
            if backend == "auto" and on_cpu:
                cpu_kernel.report_absence()
        else:
            law = cpu_kernel.law_of(member, goal)
            if isinstance(law, str):
                obstacle = f"the dynamics uses {law}, which it lacks"
                if backend == "auto" and on_cpu:
                    report_slow_route(law)
    if obstacle and backend == "kernel" and on_cpu and not emulated:
        raise ValueError(f"The kernel cannot run this: {obstacle}. Use backend='auto'.")
    in_kernel, uneven = backend != "jax" and not (obstacle or emulated), may_have_parts(member.A)
    return member, Plan(solver, goal, method, max_steps, in_kernel, uneven, backend, emulated)
