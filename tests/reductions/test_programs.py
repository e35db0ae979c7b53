"""MPS and Matrix Market files, in which nothing may pass unread."""

import jax
import numpy as np
import pytest
import references
from references import CASES, assert_solved, length
from scipy import sparse

import physarum_jax as pj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BASE = "NAME t\nROWS\n N obj\n G r\nCOLUMNS\n x obj 1 r 1\n y obj 2 r 1\nRHS\n rhs r 4\n{}ENDATA\n"
FIXED = """NAME          A PLAN
ROWS
 N  ALL COST
 G  ROW 1 2
 L  ROW 1 3
COLUMNS
    DEDO3 11  ALL COST            1.   ROW 1 2             1.
    DEDO3 11  ROW 1 3             1.
    DEDO3 12  ALL COST            3.   ROW 1 2             1.
    A  2      ALL COST            2.   ROW 1 2             1.
RHS
    RHS 1     ROW 1 2            10.   ROW 1 3             6.
RANGES
              ROW 1 3             2.
BOUNDS
 UP BND 1     A  2                1.
ENDATA
"""


def optimum(path):
    document = pj.formats.load(path)
    found = pj.solve(document.problem)
    assert found.converged
    return pytest.approx(document.variables.objective(float(found.objective)), rel=2e-6)


@pytest.mark.parametrize(
    ("name", "best", "notice"),
    [
        ("objname", 12, r"the objective is o2; the other N rows \['obj'\]"),
        ("two-rhs-sets", 4, "only the first RHS set"),
        ("two-bound-sets", 4, "only the first BOUNDS set"),
        ("tiny-coefficient", 4e10, None),
        ("split-column", 5, None),
        ("dollar-comment", 4, None),
    ],
)
def test_the_program_solved_is_the_one_written(name, best, notice):
    path = CASES / f"programs/{name}.mps"
    if notice is None:
        assert optimum(path) == best
    else:
        with pytest.warns(UserWarning, match=notice):
            assert optimum(path) == best


@pytest.mark.parametrize("name", ["sense-comment", "objsense-one-line", "objsen"])
def test_every_way_to_say_maximize_is_heeded(name, file):
    path = CASES / f"programs/{name}.mps"
    assert optimum(path) == 8
    assert (
        optimum(
            file(
                "a.mps", path.read_text().replace(" obj 1", " obj -1").replace(" obj 2", " obj -2")
            )
        )
        == -4
    )


def test_fixed_format_with_spaces_in_its_names(file):
    assert optimum(file("a.mps", FIXED)) == 6 + 2 + 9
    assert pj.formats.load(file("a.mps", FIXED)).variables.names == ["DEDO3 11", "DEDO3 12", "A  2"]
    with pytest.raises(ValueError, match="line 9: a coefficient is '3,'"):
        pj.read(file("a.mps", FIXED.replace("3.", "3,")))


def test_a_free_variable_may_have_a_cost(file):
    assert optimum(file("a.mps", BASE.format("BOUNDS\n MI b x\n LO b y 7\n"))) == -3 + 14


def test_afiro_has_negative_costs(data):
    document = pj.formats.load(data / "programs/afiro.mps.gz")
    found = pj.formats.summarize(document, pj.solve(document.problem))
    assert found["converged"] and found["objective"] == pytest.approx(-464.75314286, rel=2e-6)


@pytest.mark.parametrize(
    ("content", "best"),
    [
        (BASE.format("RANGES\n r 2\n").replace(" G r", " L r"), 2),
        (BASE.format("RANGES\n rng r -3\n").replace(" G r", " E r"), 1),
        (BASE.format(" rhs obj -1.5D+1\n"), 19),
        (BASE.format("BOUNDS\n UP x 1\n PL y\n"), 7),
        (BASE.format("BOUNDS\n UP b x 1e30\n FX b y 1\n"), 5),
        (
            BASE.format("BOUNDS\n FR b z\n")
            .replace(" G r", " G r\n E s")
            .replace("RHS", " y s 1\n z s 1 r -2\nRHS"),
            8 / 3,
        ),
    ],
)
def test_ranges_bounds_constants_and_free_variables(file, content, best):
    assert optimum(file("a.mps", content)) == best


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((CASES / "programs/unknown-bound-column.mps").read_text(), "line 11: .*variable xx"),
        (BASE.format("SOS\n S1 SOS s 1\n"), "line 10: the section SOS"),
        (BASE.format("") + "QUADOBJ\n x x 1\n", "line 11: it is quadratic"),
        (BASE.format("") * 2, "line 11: there is more after ENDATA"),
        (BASE.format(" rhs r 5\n"), "line 10: .*twice"),
        (BASE.format("BOUNDS\n UP b x -1\n"), "negative upper bound"),
        (BASE.format("BOUNDS\n SC b x 9\n"), "line 11: variable x is semi-continuous"),
        (BASE.format("BOUNDS\n UP b x 1,5\n"), "line 11: a coefficient is '1,5'"),
        (
            BASE.format("").replace(" y", " M 'MARKER' 'INTORG'\n y"),
            "line 8: variable y is integer",
        ),
        (BASE.format("").replace("ROWS", "*SENSE:Maximize\nOBJSENSE\n MIN\nROWS"), "both"),
    ],
)
def test_what_cannot_be_honoured_is_refused(file, content, message):
    with pytest.raises(ValueError, match=message):
        pj.read(file("a.mps", content))


def market(file, kind, *entries):
    file("b.mtx", "%%MatrixMarket matrix array real general\n2 1\n300\n0\n")
    lines = [f"%%MatrixMarket matrix coordinate {kind}", f"2 2 {len(entries)}", *entries]
    return pj.read(file("A.mtx", "\n".join(lines)))


def test_matrix_market_numbers_are_read_whole(file):
    assert length(market(file, "real general", "1 1 1.5D+02")) == 2
    assert length(market(file, "integer general", "1 1 3e2")) == 1
    assert np.asarray(market(file, "real skew-symmetric", "2 1 3").A).tolist() == [[0, -3], [3, 0]]
    for kind, entries, message in [
        ("real general", ["1 1 2,5"], "line 3: an entry is '2,5'"),
        ("integer general", ["1 1 2.5"], "line 3: 2.5 is no integer"),
        ("real general", ["1 1 2 7"], "line 3: there are 4 fields"),
        ("real general", ["1.5 1 2"], "line 3: an index"),
        ("complex general", ["1 1 2 7"], "line 1: its entries are complex"),
        ("real symmetric", ["2 1 3", "1 2 3"], "line 4: .*one triangle"),
    ]:
        with pytest.raises(ValueError, match=message):
            market(file, kind, *entries)


def test_no_sparse_matrix_loses_its_imaginary_part():
    np.testing.assert_allclose(
        pj.solve(pj.Problem(sparse.csc_array([[1 + 1j]]), [1])).flow, 0.5 - 0.5j
    )


NETLIB = {
    "scsd1": 8.666666674333,
    "scsd8": 904.999999925465,
    "ship04s": 1798714.700445,
    "sctap1": 1412.25,
    "scorpion": 1878.124822738,
    "seba": 15711.6,
    "brandy": 1518.509896488,
    "shell": 1208825346,
    "fit1p": 9146.378092421,
}


@pytest.mark.parametrize("name", NETLIB)
def test_netlib_programs(data, name):
    assert_solved(pj.solve(pj.read(data / f"programs/{name}.mps.gz"), max_steps=2000), NETLIB[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brandy", "scorpion", "sctap1", "shell", "seba"])
def test_netlib_programs_rescaled_with_other_costs_and_with_free_variables(data, name):
    problem, rng = pj.read(data / f"programs/{name}.mps.gz"), np.random.default_rng(0)
    A, b, c = problem.A.to_scipy(), np.asarray(problem.b), np.asarray(problem.c)
    rows, columns = (10 ** rng.uniform(-2, 2, size) for size in A.shape)
    free = rng.choice(np.flatnonzero(c == 0), 12, replace=False)
    for program in [
        (sparse.diags_array(rows) @ A @ sparse.diags_array(columns), rows * b, columns * c),
        (A, b, (rng.random(len(c)) < 0.1) * 10 ** rng.uniform(-2, 3, len(c))),
        (sparse.hstack([A, -A[:, free]]), b, np.r_[c, 0 * free]),
    ]:
        best = references.optimum(program[0].toarray(), *program[1:], directed=True)
        assert_solved(pj.solve(pj.Problem(*program, directed=True)), best)


def degenerate(seed):
    """Most columns are free, three of them cancel, and the last row holds two at zero."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (8, 16)) * (rng.random((8, 16)) < 0.5)
    A[-1] = np.arange(16) >= 14
    A[:, 2] = -A[:, 0] - 2 * A[:, 1]
    c = np.r_[np.zeros(6), rng.integers(1, 99, 10)]
    return A, A[:, 6:14] @ rng.integers(1, 4, 8), c


@pytest.mark.parametrize("seed", range(4))
def test_columns_that_cancel_and_variables_that_must_be_zero(seed):
    A, b, c = degenerate(seed)
    found = pj.solve(pj.Problem(A, b, c, directed=True))
    assert_solved(found, references.optimum(A, b, c, directed=True))
    np.testing.assert_allclose(A @ found.flow, b, atol=1e-5)
    assert found.flow.min() > -1e-5 and (A.T @ found.potential - c).max() < 1e-6


def test_a_program_with_zero_costs_solves_in_a_batch_inside_jit():
    A, b, c = degenerate(0)
    problem = pj.Problem(A, b, [c, c**2], directed=True)
    assert_solved(jax.jit(pj.solve)(problem), references.optima(problem))


@pytest.mark.parametrize("directed", [False, True])
def test_dense_columns_change_neither_the_optimum_nor_its_gradient(directed):
    rng, n = np.random.default_rng(0), 200
    A = sparse.csc_array(np.c_[np.eye(n), -np.eye(n), rng.normal(size=(n, 3))])
    b, c = A[:, -3:] @ np.array([1, 2, 3]) + rng.normal(size=n), rng.uniform(1, 2, 2 * n + 3)
    dynamics = pj.NonUniform(c)
    found = pj.solve(pj.Problem(A, b, c, directed), dynamics)
    assert_solved(found, references.optimum(A.toarray(), b, c, directed))
    assert found.flow[-3:].min() > 0.5
    slope = jax.grad(lambda c: pj.solve(pj.Problem(A, b, c, directed), dynamics).objective)(c)
    np.testing.assert_allclose(slope, np.abs(found.flow), atol=1e-3)
