"""Random laws, composed from all that the translation accepts, against JAX's evaluation of them.

The kernel gives its values through dL/dt. On one edge with x = 1/2 the stress is 2, and dL/dt is
-3a/2.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from references import needs_kernel

import physarum_jax as pj
from physarum_jax.calls.gathering import gather
from physarum_jax.engine.planning import make_plan
from physarum_jax.integrate.plan import Goal
from physarum_jax.kernel import law_of
from physarum_jax.kernel.call import lyapunov_along

pytestmark = [needs_kernel, pytest.mark.filterwarnings("ignore:physarum-jax is computing in")]
EDGE = pj.Problem([[1]], [1])
WIDTH = 24
REALS = [0.0, -0.0, 1, -1, 2, 3, 0.5, -0.5, 1.5, 2.5, -2.5, 0.49999999999999994, 0.1, -7.25, 300]
REALS += [708.5, 709.5, -708.2, 88.5, 1e-30, 1e9, -3e9, 1e22, 2.0**51 + 0.5, 1e300]
REALS += [np.inf, -np.inf, np.nan]
ORDER = np.arange(WIDTH, dtype=np.int32) * 5 % 11  # JAX would cache an int64 as narrowed

# These give the same bits everywhere, so anything may follow them.
ON_ANY = [
    lambda a, b: a + b, lambda a, b: a * b, jnp.maximum, jnp.minimum,
    lambda a, b: a < b, lambda a, b: a <= b, lambda a, b: a > b, lambda a, b: a >= b,
    lambda a, b: a == b, lambda a, b: a != b, lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: jnp.clip(a, b, b[::-1]), lambda a, b: jnp.roll(a, 5), lambda a, b: a[ORDER],
    lambda a, b: a.at[3].set(b[1]), lambda a, b: jnp.pad(a[2:], 1), lambda a, b: lax.cummax(a * 1),
    lambda a, b: jnp.broadcast_to(a[:3].max(), a.shape), lambda a, b: a.reshape(4, -1).T.ravel(),
    lambda a, b: jnp.concatenate([a[:0].min(initial=b[0])[None], a[1:]]),
    lambda a, b: lax.cond(a[0] > b[0], lambda: a, lambda: b[ORDER]),
    lambda a, b: lax.switch(a[1].astype(jnp.int32), [lambda: a, lambda: b, lambda: a[::-1]]),
    lambda a, b: jnp.full_like(a, b[a[2].astype(jnp.int32)]),
    lambda a, b: jnp.take(a, ORDER * 3), lambda a, b: jax.device_put((a, b))[1],
    lambda a, b: lax.fori_loop(0, 2, lambda _, v: jnp.maximum(v[::-1], b), a),
]  # fmt: skip
ON_NUMBERS = [
    lambda a, b: a - b, lambda a, b: -a, lambda a, b: abs(a), lambda a, b: jnp.sign(a),
    lambda a, b: a**2, lambda a, b: jnp.square(a), lax.rem, lax.div,
    lambda a, b: lax.clamp(b, a, b[::-1]),
]  # fmt: skip
ON_WHOLE = [
    lambda a, b: a & b, lambda a, b: a | b, lambda a, b: a ^ b, lambda a, b: ~a,
    lambda a, b: a.reshape(4, 6).T @ b.reshape(4, 6)[:, :4], lambda a, b: jnp.cumsum(a),
    lambda a, b: jnp.tile(a.reshape(2, -1).sum(0), 2), lambda a, b: jnp.cumprod(a),
    lambda a, b: jnp.tile(a.reshape(2, -1).all(0), 2), lambda a, b: a // b, lambda a, b: a % b,
    lambda a, b: jnp.tile(a.reshape(2, -1).any(0), 2), lambda a, b: (a * 1).at[ORDER].add(b * 1),
    lambda a, b: a**3,
]  # fmt: skip
ON_REALS = [
    lambda a, b, f=f: f(a)
    for f in (
        jnp.floor,
        jnp.ceil,
        jnp.round,
        jnp.trunc,
        lax.round,
        jnp.isfinite,
        jnp.isnan,
        jnp.sqrt,
    )
]
# These may differ in the last digit, so they come last.
SMOOTH = [
    jnp.exp, jnp.expm1, jnp.exp2, jnp.log, jnp.log1p, jnp.log2, jnp.sin, jnp.cos, jnp.tan, jnp.tanh,
    jnp.sinh, jnp.cosh, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.arcsinh, jnp.arctanh, jnp.cbrt,
    lax.rsqrt, jax.nn.sigmoid, special.erf, special.erfc, lambda a: a**-3,
    lambda a: a ** a[::-1], lambda a: jnp.arctan2(a, a[::-1]),
]  # fmt: skip


def types():
    names = "bool int8 uint8 int16 uint16 int32 uint32 float32 int64 uint64 float64"
    return list(dict.fromkeys(jax.dtypes.canonicalize_dtype(name) for name in names.split()))


def awkward(rng, dtype):
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return rng.choice(REALS, WIDTH).astype(dtype)
    if dtype.kind == "b":
        return rng.random(WIDTH) < 0.5
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    values = [
        0,
        1,
        2,
        3,
        7,
        100,
        low,
        low + 1,
        high,
        high - 1,
        high // 3,
        max(-1, low),
        max(-7, low),
    ]
    return rng.choice(np.array(values, dtype), WIDTH)


def operations(dtype):
    own = {"b": ON_WHOLE, "f": ON_NUMBERS + ON_REALS}.get(dtype.kind, ON_NUMBERS + ON_WHOLE)
    return ON_ANY + own


def composed(rng, dtype, first, depth):
    """A function of no arguments. Conversions to random types join its operations."""
    plan, start = [], awkward(rng, dtype)
    for level in range(depth):
        choices = operations(dtype)
        operation = choices[(first if level == 0 else rng.integers(99)) % len(choices)]
        # XLA may fuse a product into a sum, so reals get no two operations in a row.
        after = [t for t in types() if t.kind != "f" or dtype.kind != "f"]
        plan.append((operation, awkward(rng, dtype), dtype := after[rng.integers(len(after))]))
    plan = [(operation, other) for operation, other, _ in plan]

    def function():
        value = jnp.asarray(start)
        for operation, other in plan:
            value = operation(value.astype(other.dtype), jnp.asarray(other)).ravel()
        return value

    return function


def in_kernel(function):
    """Its entries as reals, or `None` if the kernel declines. Piece k of the law is entry k."""
    count = jax.eval_shape(function).size

    def a(t, x):
        return jnp.sum(jnp.where(jnp.arange(count) == jnp.floor(t), function().astype(t.dtype), 0))

    member, _ = gather(EDGE, pj.NonUniform(a), [0.5], save_times=np.arange(count) + 0.5)
    if isinstance(law_of(member, Goal.TRACE), str):
        return None

    member, plan = make_plan(member, Goal.TRACE, None, "auto", 1, "kernel")
    path = np.full((count, 1), np.log(0.5), member.c.dtype)
    return np.asarray(jax.jit(lambda m: lyapunov_along(plan, m, path))(member))[:, 1] / -1.5


def assert_same(function, rtol):
    """Whether the kernel took it. Infinities and NaN are told by comparisons inside the law."""

    def exposed():
        value = function()
        if value.dtype.kind in "iu":  # in digits, since a real may not hold them all
            digits = [(value // 127**k % 127).astype(jnp.int8) for k in range(value.itemsize + 1)]
            return sum((k + 1.0) * digit for k, digit in enumerate(digits)) + (value < 0) / 2
        value = value.astype(float)
        large = jnp.where(jnp.isfinite(value), value / 16, 77 * jnp.clip(value, -1, 1))
        return jnp.where(jnp.isnan(value), 99, large)

    if (found := in_kernel(exposed)) is not None:
        np.testing.assert_allclose(
            found, exposed(), rtol=rtol, atol=1e4 * np.finfo(found.dtype).tiny
        )
    return found is not None


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))]
)
def test_random_laws_have_jaxs_values(seed, x64):
    rng, taken = np.random.default_rng(seed), []
    with jax.enable_x64(x64):
        for first in range(0, 49, 1 if seed else 3):
            dtype = types()[rng.integers(len(types()))]
            function = composed(rng, dtype, first + x64, rng.integers(1, 4))
            taken.append(assert_same(function, 1e-14 if x64 else 2e-6))
    assert np.mean(taken) > 0.7


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_smooth_functions_have_jaxs_values_at_awkward_arguments(x64):
    with jax.enable_x64(x64), np.errstate(over="ignore"):
        values = np.array(REALS, float if x64 else np.float32)
        every = lambda: jnp.concatenate([f(jnp.asarray(values)) for f in SMOOTH])  # noqa: E731
        assert assert_same(every, 1e-12 if x64 else 3e-5)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))]
)
def test_random_laws_have_jaxs_derivatives(seed):
    # On one edge, ln(1 - x) falls by ∫a. So its gradient at t = 1 is that of -a.
    rng, moves = np.random.default_rng(seed), ON_ANY + ON_NUMBERS + ON_REALS
    pairs = [
        (moves[(k + 25 * seed) % len(moves)], f) for k, f in enumerate(rng.permutation(SMOOTH))
    ]
    start = rng.uniform(0.1, 0.9, (len(pairs), 2, WIDTH))

    def a(values):
        inner = [
            jnp.nan_to_num(move(*v).astype(float))
            for (move, _), v in zip(pairs, values, strict=True)
        ]
        parts = [f(0.5 + 0.3 * jnp.sin(v)).mean() for (_, f), v in zip(pairs, inner, strict=True)]
        return sum(parts) / 50

    def fall(values):
        law = pj.NonUniform(lambda t, x: a(values))
        return jnp.log(
            1 - pj.simulate(EDGE, law, [1.0], x0=0.5, tol=1e-10, backend="kernel").x[0, 0]
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # as it would if the gradient left the kernel
        found = jax.jit(jax.grad(fall))(start)
    np.testing.assert_allclose(found, -jax.jit(jax.grad(a))(start), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("a", "expected"),
    [
        (lambda t, x: 1.0 * (np.ones((1, 3), bool) @ (jnp.tile(x, 3) > 0.1)), 1),
        (lambda t, x: jnp.floor(2.0 ** jnp.floor(t + 3)) / 8, 1),
        (lambda t, x: 1.0 + (jnp.cos(jnp.floor(t)) == 1), 2),
        (lambda t, x: 1 + ((jnp.floor(t).astype(jnp.int32) + 5) * 1103515245 % 1000) / 1000, 1.929),
        (lambda t, x: (jnp.floor(t).astype(int) + 300).astype(jnp.uint8) / 44, 1),
        (lambda t, x: jnp.floor(jnp.log2(jnp.floor(t) + 8)), 3),
    ],
)
def test_laws_that_turn_on_exact_arithmetic(a, expected):
    found = pj.simulate(EDGE, pj.NonUniform(a), [0.5], x0=0.5, backend="kernel")
    assert found.x[0, 0] == pytest.approx(1 - 0.5 * np.exp(-expected / 2), rel=1e-5)


def test_a_jump_that_turns_on_xlas_own_rounding_is_declined():
    law = pj.NonUniform(lambda t, x: jnp.floor(jnp.exp2(jnp.floor(t) + 3)))
    with pytest.raises(ValueError, match="last digit"):
        pj.simulate(EDGE, law, [0.5], backend="kernel")
