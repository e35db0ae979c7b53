"""The proofs of docs/trap.md and docs/no-trap.md, line by line."""

import functools

import numpy as np
import pytest
import sympy as sp
from flint import arb
from scipy.integrate import solve_ivp

import physarum_jax as pj
from physarum_jax.paper import findings, references, times
from physarum_jax.paper.traps import Trap, seven_edges

# Each of these reaches the optimum, as a test below shows.
CONVERGING = [Trap(swing=0.3), Trap(swing=0.0), Trap(direct=40)]


QUANTITIES = "k", "δ", "Ψ", "μ", "ν1", "ν2", "B"


def quantities(trap, cost, **spoilt):
    """Those of the proof, by its formulas. A spoilt one is multiplied by its factor."""
    beta, A, eta = (arb(repr(v)) for v in (trap.swing, trap.level, trap.pin_start))
    q = {"β": beta, "A": A, "η": eta, "ω": 1 / arb(trap.slowness)}

    def define(name, value):
        q[name] = value * spoilt.get(name, 1)
        return q[name]

    k, delta, omega = define("k", arb(trap.direct) / cost), define("δ", 2 * eta), q["ω"]
    Psi = define("Ψ", ((1 + beta + 2 * delta) / (1 - beta - 2 * delta)).log())
    steady = A * (k * (1 - beta**2 / 2) / 2 - 1 + 2 * k * delta) + 1
    define("μ", steady + k * A * beta * omega * Psi / 2)
    first = define("ν1", A * beta * (1 - 2 * k * delta) + beta)
    second = define("ν2", -k * A * beta**2 / 4)
    define("B", abs(first) / omega + abs(second) / (2 * omega) + k * A * (1 + beta) * Psi / 2)
    return q


@functools.cache
def derived_drift():
    """The Fourier coefficients of the bound on Z′, from the definition of Z and the dynamics."""
    k, A, beta, omega, delta, Psi = given = sp.symbols("k A β ω δ Ψ", positive=True)
    t, S, psi, swing, phi, stress, e1, e2 = sp.symbols("t S ψ dψ φ λ3 e1 e2", real=True)
    a1, a3 = A * (1 - beta * sp.cos(omega * t)), 1 + beta * sp.cos(omega * t)
    u1, u3, turning = sp.symbols("u1 u3 ψ", cls=sp.Function)
    slope = sp.diff(u1(t) - u3(t) + k * a1 * turning(t) / 2, t)
    # λ₁ = kλ₃. The errors are those of (1): |e1| ≤ δ in λ₃, and |e2| ≤ 2δ in ψ′.
    rates = {u1(t): a1 * (k * (phi + e1) - 1), u3(t): a3 * (stress - 1), turning(t): swing}
    slope = slope.subs({f.diff(t): rate for f, rate in rates.items()}).subs(turning(t), psi)
    slope = sp.expand(slope.subs(swing, a3 - 2 * phi + e2))
    assert not slope.has(phi)
    # Each of these enters linearly, with a sign that is known while β < 1. So its worst is an end.
    for term, factor in ((e1, k * a1), (e2, k * a1 / 2), (stress, -a3)):
        assert sp.expand(slope.diff(term) - factor) == 0
    worst = {e1: delta, e2: 2 * delta, stress: 0, psi: Psi, sp.sin(omega * t): 1}
    c0, c1, c2 = (slope.subs(worst).subs(sp.cos(omega * t), S).coeff(S, n) for n in range(3))
    return sp.lambdify(given, [c0 + c2 / 2, c1, c2 / 2])  # as S² = (1 + cos 2ωt)/2


def inequalities(trap, **spoilt):
    """What the proof needs of each quantity. A comparison of balls holds for all their points."""
    checks, tiny = {"the limit is not optimal": sum(trap.cheap) < trap.direct}, arb("1e-5")
    for cost in trap.cheap:
        q = quantities(trap, cost, **spoilt)
        k, A, beta, omega, delta, Psi, eta = (q[name] for name in "kAβωδΨη")
        mu, first, second = derived_drift()(k, A, beta, omega, delta, Psi)
        wave = arb(0, 1)  # any sine or cosine
        rise = wave * (first / omega) + wave * (second / (2 * omega))
        rise += k * A * (1 + beta * wave) * (wave * Psi) / 2
        start = arb(repr(trap.cheap_start)) / eta
        own = {
            "k bounds the ratio of costs": k * cost + tiny > trap.direct,
            "the pins conduct at most η in series": eta * (1 + eta) / 2 < eta,
            "(1)": eta / 4 + eta / (1 - eta) < delta,
            "ψ cannot pass Ψ": 1 + beta - 2 / (1 + (-Psi).exp()) + 2 * delta < tiny,
            "(2)": (1 + beta) / 2 + 2 * delta < 1,
            "μ is the mean of the bound": abs(q["μ"] - mu) < tiny,
            "ν is the rest of it": abs(q["ν1"] - first) + abs(q["ν2"] - second) < tiny,
            "(3)": q["μ"] < 0,
            "B bounds the rise": rise < q["B"] + tiny,
            "(4)": arb(trap.direct) / min(trap.cheap) * q["B"].exp() * start < eta,
        }
        checks |= {f"{name}, at cost {cost}": holds for name, holds in own.items()}
    return checks


def followed(trap, periods):
    """ln x and the stresses, by series and parallel laws in logarithms."""
    c, sides = (
        np.array([trap.direct, *trap.cheap, trap.direct, trap.direct]),
        np.r_[0, -1, 1, 1, -1],
    )

    def stress(u):
        w = u - np.log(c)
        left, right = np.logaddexp(w[1], w[3]), np.logaddexp(w[2], w[4])
        first, second = np.exp(np.array([right, left]) - np.logaddexp(left, right))
        drop = np.exp(-np.logaddexp(w[0], -np.logaddexp(-left, -right)))
        return drop * np.array([1, first, second, first, second]) / c

    def field(t, u):
        a = np.r_[1, trap.level, trap.level, 1, 1] * (
            1 + trap.swing * sides * np.cos(t / trap.slowness)
        )
        return a * (stress(u) - 1)

    ts = np.linspace(0, periods * trap.period, 400)
    u = solve_ivp(
        field, (0, ts[-1]), np.log(trap.x0), "LSODA", ts, rtol=1e-9, atol=1e-9, max_step=2
    ).y.T
    return ts, u, np.array([stress(row) for row in u])


def test_every_inequality_of_theorem_1_holds_in_interval_arithmetic():
    assert [name for name, holds in inequalities(Trap()).items() if not holds] == []
    found = quantities(Trap(), 10)
    assert arb(-0.27117, 1e-5).contains(found["μ"]) and arb(310.107, 1e-3).contains(found["B"])


@pytest.mark.parametrize("factor", [0, 0.5])
@pytest.mark.parametrize("name", QUANTITIES)
def test_the_check_fails_if_any_quantity_is_spoilt(name, factor):
    assert not all(inequalities(Trap(), **{name: factor}).values())


@pytest.mark.parametrize("trap", CONVERGING)
def test_they_fail_for_an_instance_that_converges(trap):
    np.testing.assert_allclose(np.exp(followed(trap, 12)[1][-1]), [0, 1, 1, 0, 0], atol=1e-6)
    assert not all(inequalities(trap).values())


def test_the_identities_of_theorem_1():
    wave, phi, e3, e4 = sp.symbols("βS φ e3 e4")
    a3, a4 = 1 + wave, 1 - wave
    swing = a4 * (1 - phi + e4 - 1) - a3 * (phi + e3 - 1)
    assert sp.expand(swing - (a3 - 2 * phi) - (a4 * e4 - a3 * e3)) == 0


def test_the_true_path_keeps_the_bounds_of_the_proof_and_the_engine_follows_it():
    trap = Trap()
    ts, u, stress = followed(trap, 6)
    phi = 1 / (1 + np.exp(u[:, 3] - u[:, 4]))
    assert np.abs(stress[:, 3:] - np.c_[phi, 1 - phi]).max() <= 2e-3
    assert np.abs(phi - 0.5).max() <= 0.402 and np.all(np.diff(u[:, 3:], axis=0) < 0)
    assert np.all(u[:, 1:3] - u[:, 3:] <= (u[0, 1] - u[0, 3] + 310.2 - 0.27 * ts)[:, None])
    path = pj.simulate(trap.problem(), pj.NonUniform(trap.reactivity()), ts, x0=trap.x0)
    np.testing.assert_allclose(path.log_x, u, rtol=1e-3, atol=1e-3)
    assert findings.held("", path).holds
    assert not findings.held("", pj.simulate(trap.problem(), None, 9 * ts, x0=trap.x0)).holds


def test_the_identities_of_theorem_2():
    rho, lead, wave, phi = sp.symbols("ρ Λ βS φ")
    pin, drop = lead + 2 * rho, 2 * lead + 2 * rho
    swing = (1 - wave) * (drop * (1 - phi) / pin - 1) - (1 + wave) * (drop * phi / pin - 1)
    assert sp.simplify(drop * phi - lead - (rho * (1 + wave) - pin * swing / 2)) == 0
    (rest,) = sp.solve(swing, phi)
    assert sp.simplify(1 - drop * rest / pin - (1 - wave) * rho / pin) == 0


@pytest.mark.parametrize(("rho", "outcome"), [(1.002, True), (1.008, False)])
def test_theorem_2_traps_at_a_ratio_of_11_to_9_where_it_says(rho, outcome):
    # With β = 0.1 the theorem needs ρ < 1.00503.
    problem = seven_edges([2 * rho, 1, 1 + 1e-4, 2000 + 2 * rho, 2000 + 2 * rho, 2000, 2000])
    a = pj.schedules.periodic(1, 0.1 * np.r_[0, -1, 1, 1, -1, 0, 0], 300)
    u = pj.simulate(
        problem, pj.NonUniform(a), [300, 900], x0=[1, 1e-40, 1e-40, 1e-9, 1e-9, 1, 1]
    ).log_x
    change = u[1] - u[0]
    assert (change[3:5] < 0).all() and (change[1:3] < change[3:5]).tolist() == [outcome] * 2


def test_the_identity_of_theorem_5():
    # Three dead edges meet at a node of potential y. Their other ends are at settled potentials.
    y, sigma = sp.symbols("y σ")
    x, c, ends, theta, rate = (sp.Matrix(sp.symbols(f"{name}:3")) for name in "xcpθr")
    squares = [((y - ends[e]) / c[e]) ** 2 for e in range(3)]
    (potential,) = sp.solve(sp.diff(sum(c[e] * x[e] * squares[e] for e in range(3)), y), y)
    shares = [c[e] * x[e] / c.dot(x) for e in range(3)]
    slack = [theta[e] ** 2 - squares[e].subs(y, potential) for e in range(3)]
    H, mean = (sum(shares[e] * v[e] for e in range(3)) for v in (slack, rate))
    D = -sum(shares[e] * (rate[e] - sigma) * slack[e] for e in range(3))
    remainder = sum(sp.diff(H, x[e]) * x[e] * rate[e] for e in range(3)) + D - (sigma - mean) * H
    symbols, rng = sorted(remainder.free_symbols, key=str), np.random.default_rng(0)
    for values in rng.integers(1, 1000, (3, len(symbols))):
        assert remainder.xreplace(dict(zip(symbols, map(sp.Integer, values), strict=True))) == 0


def test_the_papers_own_reference_tells_a_trap_from_a_slow_run():
    for trap, outcome in ((Trap(), "trapped"), (CONVERGING[0], "slow")):
        dynamics = pj.NonUniform(trap.reactivity())
        assert references.rerun(trap.problem(), dynamics, trap.x0, 1e-3, 2000).outcome == outcome


def test_the_law_of_times_on_two_parallel_links():
    problem, a = pj.Problem.from_edges([0, 0], [1, 1], [[1, 1.01]], 0, 1), np.array([[3, 0.5]])
    law = times.predicted(problem, a, 1e-8)
    np.testing.assert_allclose(law["slowest rival"], 202 * np.log(1e6))
    np.testing.assert_allclose(
        pj.convergence_time(problem, pj.NonUniform(a), [1e-8]).time[0],
        law["slowest rival"],
        rtol=0.03,
    )
    assert times.tail_exponent(np.random.default_rng(0).pareto(2, 10**5) + 1)[0] == pytest.approx(
        2, abs=0.1
    )


def test_the_identities_of_theorems_6_and_7():
    x, q, tau, rho, z = sp.symbols("x q τ ρ z", positive=True)
    after = x + tau * (q - x)
    fall = q**2 / x + x - q**2 / after - after
    assert sp.simplify(fall - tau * (q - x) ** 2 / x * (q + (1 - tau) * x) / after) == 0
    # ln(1 + z) - z + z²/(2(1 - τ)) vanishes at 0, and its slope has the sign of z for z > -τ.
    slope = sp.diff(sp.log(1 + z) - z + z**2 / (2 * (1 - tau)), z)
    assert sp.simplify(slope - z * (z + tau) / ((1 + z) * (1 - tau))) == 0
    theta = 1 + (rho - 1) / tau
    assert sp.simplify(after / rho - x - tau * theta / rho * (q / theta - x)) == 0
