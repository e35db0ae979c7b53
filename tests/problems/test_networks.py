import csv
import itertools
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from references import assert_solved, optima

import physarum_jax as pj
from physarum_jax.problems.network import incidence
from physarum_jax.problems.reachability import supplies_connect

ANSWERS = Path(__file__).resolve().parents[3] / "shared/data/roads/answers.csv"
ROWS = list(csv.DictReader(ANSWERS.read_text().splitlines())) if ANSWERS.exists() else []
QUICK = ("Braess", "SiouxFalls", "Anaheim", "munich", "ChicagoSketch")


def path_cost(problem, path):
    graph, best = problem.network, {}
    for tail, head, cost in zip(graph.tails, graph.heads, np.asarray(problem.c), strict=True):
        ends = graph.nodes[tail], graph.nodes[head]
        for step in [ends] if problem.directed else [ends, ends[::-1]]:
            best[step] = min(cost, best.get(step, np.inf))
    return sum(best[step] for step in itertools.pairwise(path))


@pytest.mark.filterwarnings("ignore:munich")
@pytest.mark.parametrize(
    "row",
    [
        pytest.param(
            r, id="-".join(r.values()), marks=[pytest.mark.slow] * (not r["file"].startswith(QUICK))
        )
        for r in ROWS
    ],
)
def test_road_networks_match_dijkstra(data, row):
    ends = int(row["source"]), int(row["target"])
    problem = pj.read(data / "roads" / row["file"], *ends, directed=row["links"] == "directed")
    found = pj.solve(problem)
    if row["shortest"] == "no path":
        assert found.status == pj.Status.INFEASIBLE and found.steps == 0
        return
    assert_solved(found, float(row["shortest"]))
    path = problem.path(found.flow)
    assert (path[0], path[-1]) == ends
    assert path_cost(problem, path) == pytest.approx(float(row["shortest"]), rel=2e-6)


def test_every_scenario_of_a_grid_map(data):
    document = pj.formats.load(data / "maps/random-32-32-10-random-1.scen")
    assert document.lengths.shape == (461,)
    assert_solved(pj.solve(document.problem), document.lengths + 1e-8)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"linear_solver": "sparse"}, marks=pytest.mark.slow)]
)
def test_the_jax_path_solves_a_road_network(data, options):
    problem = pj.read(data / "roads/SiouxFalls_net.tntp", 1, 20)
    assert_solved(pj.solve(problem, backend="jax", **options), 22)


EDGES = st.tuples(
    st.integers(0, 5), st.integers(0, 5), st.sampled_from([0, 0, 1, 1, 2, 7.5, np.inf])
)


@settings(max_examples=6, phases=[Phase.generate])  # shrinking would compile hundreds of graphs
@given(st.lists(EDGES, min_size=8, max_size=14), st.booleans())
def test_awkward_graphs_match_networkx(edges, directed):
    """Zero costs, closed and parallel links, self-loops, several components, ties, equal ends."""
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.add_nodes_from(range(6))
    graph.add_weighted_edges_from(edge for edge in edges if edge[2] < np.inf)
    problem = pj.Problem.from_edges(
        *zip(*edges, strict=True), 0, list(range(6)), directed, nodes=range(6)
    )
    found, lengths = (
        jax.device_get(pj.solve(problem)),
        nx.single_source_dijkstra_path_length(graph, 0),
    )
    assert found.status.tolist() == [0 if t in lengths else pj.Status.INFEASIBLE for t in range(6)]
    for target, length in lengths.items():
        assert found.objective[target] == pytest.approx(length, rel=2e-6, abs=1e-6)
        path = problem.network.for_pair(target).path(found.flow[target], directed)
        assert (path[0], path[-1]) == (0, target) and nx.path_weight(
            graph, path, "weight"
        ) == length


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("connector", [0, 1])
def test_a_batch_of_pairs_passes_through_no_zone(directed, connector):
    links = [
        ("a", 1, connector),
        (1, "b", connector),
        ("b", 2, connector),
        (2, "c", connector),
        (1, 2, 9),
        ("c", 3, 1),
    ]
    tails, heads, costs = zip(*links, strict=True)
    problem = pj.Problem.from_edges(
        tails, heads, costs, ["a", "b", "a"], ["c", "c", 3], directed, zones=["a", "b", "c"]
    )
    found = pj.solve(problem)
    assert found.status.tolist() == [0, 0, pj.Status.INFEASIBLE]
    np.testing.assert_allclose(found.objective[:2], [9 + 2 * connector, 2 * connector], atol=1e-5)
    assert pj.solve(problem.member(2)).status == pj.Status.INFEASIBLE
    assert problem.member(0).path(found.flow[0]) == ["a", 1, 2, "c"]


def test_supplies_and_any_labels():
    big = 10**30
    edges = [(0, 0), "x", big], ["x", big, (0, 0)], [1, 2, 10]
    found = pj.solve(pj.Problem.from_edges(*edges, supply={(0, 0): 3, "x": -1, big: -2}))
    assert_solved(found, 7)
    np.testing.assert_allclose(found.flow, [3, 2, 0], atol=1e-5)
    assert pj.solve(pj.Problem.from_edges(*edges, supply={"x": 1})).status == pj.Status.INFEASIBLE


def test_networkx_graphs():
    graph = nx.les_miserables_graph()
    problem = pj.Problem.from_networkx(graph, "Napoleon", "Gavroche")
    assert_solved(pj.solve(problem), nx.dijkstra_path_length(graph, "Napoleon", "Gavroche"))


def test_a_network_with_zero_costs_solves_inside_jit():
    problem = pj.Problem.from_edges("abcb", "bcad", [0, 0, 0, 3], "c", "d", directed=True)
    assert_solved(jax.jit(pj.solve)(problem), 3)


def test_backward_flow_through_a_cheap_edge_does_not_pass_for_a_path():
    assert_solved(pj.solve(pj.Problem.from_edges("st", "ts", [50, 1e-8], "s", "t", True)), 50)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": "Pariss", "target": "Rome"}, "Unknown node.*Did you mean 'Paris'"),
        ({"source": "Paris"}, "both a source and a target"),
        ({"supply": {"Oslo": 1}}, "Unknown node"),
        ({"source": "Paris", "target": "Rome", "costs": [-1]}, "cannot be negative"),
        ({"source": "Paris", "target": "Rome", "costs": [1, 2]}, "one of each"),
    ],
)
def test_network_mistakes_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        pj.Problem.from_edges(["Paris"], ["Rome"], **arguments)


@pytest.mark.parametrize(
    ("family", "sizes", "shape"),
    [
        ("gaussian", (3, 7), (3, 7)),
        ("small_integer", (3, 7), (3, 7)),
        ("grid", (3, 4), (12, 17)),
        ("random_geometric", (9, 2), (9, 15)),
        ("transportation", (2, 3), (5, 6)),
        ("parallel_links", (5,), (1, 5)),
        ("maze", (3, 4, 2), (12, 13)),
    ],
)
def test_random_families_are_feasible_and_varied(family, sizes, shape):
    problem = getattr(pj.random, family)(jax.random.key(3), *sizes, batch=(2, 16))
    assert (problem.batch_shape, problem.n, problem.m) == ((2, 16), *shape)
    found = pj.solve(problem)
    assert_solved(found, optima(problem))
    assert len(np.unique(found.flow.reshape(32, -1), axis=0)) > 16


def test_sparse_signals_are_recovered():
    problem, signal = pj.random.sparse_recovery(
        jax.random.key(0), 20, 40, 2, batch=8, with_signal=True
    )
    assert np.all(np.count_nonzero(signal, axis=1) == 2)
    np.testing.assert_allclose(pj.solve(problem).flow, signal, atol=1e-5)


@pytest.mark.parametrize("copies", [1, 4])
def test_every_demand_needs_a_supply_behind_it(copies):
    # The edges are 0 → 1 and 2 → 3. In the second member, nothing reaches node 2.
    matrix = incidence(4, np.array([0, 2]), np.array([1, 3]))
    b = np.tile([[1.0, -1, 1, -1], [2, -1, -1, 0]], (copies, 1))
    assert supplies_connect(matrix, b).tolist() == [True, False] * copies
