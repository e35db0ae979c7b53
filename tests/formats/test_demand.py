"""`solve --demand`, and studies of commodities."""

import csv
import json
import re

import numpy as np
import pytest
import shared_edges as shared
from references import CASES

import physarum_jax as pj

ROADS = "source,target,cost\na,b,1\nb,c,2\nc,d,1\n"
TRIPS = "origin,destination,amount\na,c,3\na,d,1\nd,b,4\n"
# On a line each flow is fixed: a's are 4, 4 and 1, and d's are 0, 4 and 4.
NORMS = np.array([4, 32**0.5, 17**0.5])
TNTP = "<NUMBER OF ZONES> 4\n<TOTAL OD FLOW> 8.0\n<END OF METADATA>\n\nOrigin 1\n 3 : 3.0; 4 : 1;\n"


@pytest.mark.parametrize(
    "trips",
    [
        TRIPS,
        "a,c,3\na,d,1\nd,b,4\n",
        "Trips;To;From\r\n3,0;c;a\r\n1,0;d;a\r\n4,0;b;d\r\n",
        ",o_zone_id,d_zone_id,volume,mode\n0,a,c,3,car\n1,a,d,1,car\n2,d,b,4,bus\n3,b,x,0,bus\n",
        ",a,b,c,d\na,0,0,3,1\nb,,,,\nc,0,0,0,0\nd,0,4,0,0\n",
    ],
)
def test_a_table_of_trips_in_any_layout(trips, file):
    problem = pj.read(file("roads.csv", ROADS), demand=file("trips.csv", trips))
    np.testing.assert_array_equal(problem.b.T, [[4, 0, -3, -1], [0, -4, 0, 4]])


def test_tntp_trips_and_their_total(file):
    roads = file("roads.csv", "source,target\n1,2\n2,3\n3,4\n")
    problem = pj.read(roads, demand=file("trips.tntp", TNTP + "Origin 4\n 2 : 4.0;\n"))
    np.testing.assert_array_equal(problem.b.T, [[4, 0, -3, -1], [0, -4, 0, 4]])
    with pytest.raises(ValueError, match=r"line 2: .* add up to 4. Is it truncated"):
        pj.read(roads, demand=file("cut.tntp", TNTP))


def test_repeated_and_internal_trips_are_named(file):
    with pytest.warns(UserWarning) as said:
        problem = pj.read(file("r.csv", ROADS), demand=file("t.csv", TRIPS + "a,c,2\nb,b,7\n"))
    assert "line 5" in str(said[0].message) and "7 trips" in str(said[1].message)
    np.testing.assert_array_equal(problem.b[:, 0], [6, 0, -5, -1])


@pytest.mark.parametrize(("beta", "status"), [(0.5, "converged"), (1.5, "stationary")])
def test_the_command_writes_capacity_and_traffic_and_draws(beta, status, cli, file, tmp_path):
    files = file("roads.csv", ROADS), "--demand", file("trips.csv", TRIPS)
    outputs = "--out", tmp_path / "edges.csv", "--plot", tmp_path / "city.png"
    code, out, _ = cli("solve", *files, "--beta", beta, "--json", *outputs)
    summary = json.loads(out)
    assert (code, summary["status"], summary["converged"]) == (0, status, beta < 1)
    assert summary["objective"] == pytest.approx([1, 2, 1] @ NORMS ** (2 * (2 - beta) / (3 - beta)))
    rows = list(csv.DictReader((tmp_path / "edges.csv").open()))
    np.testing.assert_allclose([float(row["traffic"]) for row in rows], [4, 8, 5])
    capacities = [float(row["capacity"]) for row in rows]
    np.testing.assert_allclose(capacities, NORMS ** (2 / (3 - beta)), rtol=1e-5)
    assert (tmp_path / "city.png").stat().st_size > 1000
    assert "b - c: traffic 8," in cli("solve", *files, "--beta", beta)[1]


@pytest.mark.parametrize(
    ("roads", "trips", "message"),
    [
        ("source,target,oneway\na,b,yes\nb,c,no\nc,d,no\n", TRIPS, "one-way.*--undirected"),
        (ROADS + "x,y,1\n", TRIPS + "a,y,1\n", "line 5: there is no path from a to y"),
        (ROADS, TRIPS + "a,z,1\n", "line 5: no edge .* 'z'"),
        (ROADS, TRIPS + "a,b,-1\n", "line 5: the amount is -1"),
        (ROADS + "a,d,0\n", TRIPS, "cost nothing.*--cost"),
        (ROADS, "origin,destination,am,pm\na,b,1,2\n", "not clear which"),
    ],
)
def test_what_the_model_cannot_hold_is_named(roads, trips, message, cli, file):
    code, _, said = cli("solve", file("roads.csv", roads), "--demand", file("trips.csv", trips))
    assert code == 2 and re.search(message, said)


def test_sioux_falls_with_its_trips(data, cli):
    roads, trips = (data / f"roads/SiouxFalls_{name}.tntp" for name in ("net", "trips"))
    links = np.loadtxt(roads, comments=("<", "~"), usecols=(0, 1, 4))
    A = (np.eye(25)[links[:, 0].astype(int)] - np.eye(25)[links[:, 1].astype(int)]).T[1:]
    table = np.array(re.findall(r":\s*([\d.]+);", trips.read_text()), float).reshape(24, 24)
    B = np.diag(table.sum(axis=1)) - table.T
    for beta, exponent in ((1, 1), (0.5, 1.2)):
        code, out, _ = cli(
            "solve", roads, "--demand", trips, "--undirected", "--beta", beta, "--json"
        )
        expected = shared.cone_optimum(A, B / 1e4, links[:, 2], exponent) * 1e4**exponent
        assert code == 0 and json.loads(out)["objective"] == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize(
    "problem",
    [
        {"family": "grid", "rows": 3, "columns": 3},
        {"family": "sparse_recovery", "n": 4, "m": 9},
        {"file": "roads.csv"},
    ],
)
def test_a_study_of_commodities_and_beta(problem, tmp_path, file, monkeypatch):
    monkeypatch.chdir(file("roads.csv", ROADS + "a,d,2.5\n").parent)
    dynamics = {"kind": "branched", "beta": [0.5, 1.5]}
    keys = {"instances": 3, "gaps": [1e-6], "problem": problem | {"commodities": 2}}
    study = pj.study.Study(**keys, dynamics=dynamics)
    pj.study.run(study, tmp_path / "out")
    rows = pj.study.results(tmp_path / "out").collect().sort("beta", "instance")
    assert rows["status"].to_list() == ["converged"] * 3 + ["stationary"] * 3
    one, _ = study.rebuild(0, 2)
    assert one.b.shape[-1] == 2
    assert rows["objective"][2] == pytest.approx(
        shared.cone_optimum(one.A, one.b, one.c, 1.2), 1e-5
    )


DEMAND = CASES / "demand"


def total(network, trips, **options):
    problem = pj.read(network, demand=trips, **options)
    return float(problem.c @ np.linalg.norm(np.linalg.pinv(problem.A) @ problem.b, axis=1))


@pytest.mark.parametrize("name", ["whole", "pivot-square", "pivot-wide"])
def test_a_matrix_of_trips_in_any_shape(name):
    assert total(DEMAND / "net.csv", DEMAND / f"{name}.csv") == pytest.approx(55)


@pytest.mark.parametrize(
    "trips",
    [
        "destination,1,3\norigin,,\n1,,3\n3,4,\n",  # pandas, with the names of both axes
        "Sum of trips,Column Labels,,\nRow Labels,1,3,Grand Total\n"
        "1,,3,3\n3,4,,4\nGrand Total,4,3,7\n",
        "to\\from,1,3\n1,0,4\n3,3,0\n",
        '"1","3"\n"1",0,3\n"3",4,0\n',  # R's write.table
        ",3,1\n1,3,0\n2,0,0\n3,0,4\n",
        "1,3,3\n3,1,4\n",
    ],
)
def test_pivot_tables_as_tools_write_them(trips, file):
    problem = pj.read(DEMAND / "net.csv", demand=file("trips.csv", trips))
    assert sorted(problem.b.T.tolist()) == [[-4, 0, 4], [3, 0, -3]]


@pytest.mark.parametrize(("name", "line"), [("cell-lost", 2), ("cut-short", 4)])
def test_a_short_row_of_a_matrix_is_refused_by_its_line(name, line):
    with pytest.raises(ValueError, match=f"line {line}: this row has . entries"):
        pj.read(DEMAND / "net.csv", demand=DEMAND / f"{name}.csv")


def test_gmns_zones_go_through_the_node_table(file):
    folder = DEMAND / "gmns"
    assert total(folder / "link.csv", folder / "demand.csv") == pytest.approx(55)
    links, trips = (file(name, (folder / name).read_text()) for name in ("link.csv", "demand.csv"))
    with pytest.raises(ValueError, match="--zones"):
        pj.read(links, demand=trips)
    assert total(links, trips, zones=folder / "node.csv") == pytest.approx(55)
    with pytest.raises(ValueError, match="line 2: the zone 2 has 2 nodes"):
        pj.read(links, demand=trips, zones=file("z.csv", "node_id,zone_id\n1,1\n2,2\n3,2\n"))
    with pytest.raises(ValueError, match="may be nodes, or the zones"):
        pj.read(folder / "link.csv", demand=file("t.csv", "origin,destination,trips\n1,2,5\n"))
    assert total(
        folder / "link.csv", file("t.csv", "o_node_id,d_node_id,volume\n1,2,5\n")
    ) == pytest.approx(5)
