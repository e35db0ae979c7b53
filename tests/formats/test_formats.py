import csv
import gzip
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xlsxwriter
from references import length, optimum
from scipy.optimize import linprog

import physarum_jax as pj

CSV = "from,to,cost\nZürich,Bern,1.5\nBern,Genève,2.25\nZürich,Genève,4\n"
TNTP = """<NUMBER OF NODES> 5
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 5
<END OF METADATA>
~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\t;
\t1\t3\t9\t1\t1\t0.15\t;
\t3\t2\t9\t1\t1\t0.15\t;
\t1\t4\t9\t7\t2\t0.15\t;
\t4\t2\t9\t1\t3\t0.15;
\t1\t2\t9\t9\tinf\t0.15\t;
"""
GR = "c a comment\np sp 4 3\na 1 2 5\na 2 3 1\na 1 3 7\n"
FLOW = "p min 3 3\nn 1 4\nn 3 -4\na 1 2 0 4 1\na 2 3 0 9 1\na 1 3 0 4 3\n"
MAP = "type octile\nheight 3\nwidth 3\nmap\n...\n.@.\n...\n"
MPS = """NAME DIET
ROWS
 N cost
 G need
 L most
 E pair
COLUMNS
 =oats cost 2 need 1
 =oats most 1
 milk cost 3 need 2
 milk most 1 pair 1
 eggs cost 1 need 1
 eggs pair -1
 salt cost 4 most 1
RHS
 rhs need 14 most 20
 rhs pair 1
RANGES
 rng most 14
BOUNDS
 LO b =oats 1
 UP b eggs 2
 LO b salt -3
ENDATA
"""


def workbook(rows):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate(rows):
            sheet.write_row(index + 1, 1, row)
    return buffer.getvalue()


SAVED = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "utf16 unmarked": CSV.encode("utf-16-be"),
    "cp1252": CSV.encode("cp1252"),
    "mac": CSV.replace("\n", "\r").encode("mac_roman"),
    "crlf": CSV.replace("\n", "\r\n"),
    "gzip": gzip.compress(CSV.encode()),
    "semicolons": CSV.replace(",", ";").replace(".", ","),
    "declared": "sep=|\n" + CSV.replace(",", "|"),
    "tabs": CSV.replace(",", "\t"),
    "spaces": "# roads, in Switzerland\n" + CSV.replace(",", "  "),
    "case": CSV.replace("from,to,cost", " SOURCE , Target ,Cost (km)"),
    "own names": CSV.replace("from,to,cost", "von,nach,Kosten"),
    "title": "Roads of 2024, by length\n,,\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,\n"),
    "no header": CSV.partition("\n")[2],
    "title and no header": "Roads\n" + CSV.partition("\n")[2],
    "reordered": "cost,note,to,from\n1.5,,Bern,Zürich\n2.25,x,Genève,Bern\n4,,Genève,Zürich\n",
    "decomposed": CSV.replace("ü", "u\u0308"),
    "xlsx": workbook(
        [
            ["Roads"],
            [],
            ["From", "To", "Cost"],
            ["Zürich", "Bern", 1.5],
            ["Bern", "Genève", 2.25],
            ["Zürich", "Genève", 4],
        ]
    ),
}


@pytest.mark.filterwarnings("ignore:.*is not Unicode")
@pytest.mark.parametrize("variant", SAVED)
def test_an_edge_list_reads_the_same_however_it_was_saved(file, variant):
    problem = pj.read(file("roads.csv", SAVED[variant]), "Zürich", "Genève")
    assert problem.network.nodes == ("Zürich", "Bern", "Genève") and not problem.directed
    assert problem.c.tolist() == [1.5, 2.25, 4]


def test_labels_keep_their_form(file):
    assert pj.read(file("a.csv", "007,7,1\n7,NA,2\n"), "007", "NA").network.nodes == (
        "007",
        "7",
        "NA",
    )
    assert pj.read(file("b.xlsx", workbook([[1, 2, 3], [2, 30, 4]])), "1", 30).network.nodes == (
        1,
        2,
        30,
    )
    assert pj.read(file("floats.csv", "1.0,2.0,3\n"), 1, "2.0").network.nodes == (1, 2)
    assert pj.read(file("c.csv", "source,target\ntarget,x\n"), "source", "x").m == 2


def test_supplies_and_reactivities(file):
    edges = file("e.tsv", "u\tv\tweight\treactivity\n1\t2\t1\t0.5\n2\t3\t2\t3\n")
    document = pj.formats.load(edges, supply=file("s.csv", "Node;Supply\n1;2,5\n2;-1\n3;-1,5\n"))
    assert document.reactivity.tolist() == [0.5, 3] and length(document.problem) == 5.5


def test_tntp_respects_zones_closed_links_and_the_cost_column(file):
    path = file("x_net.tntp.gz", gzip.compress(TNTP.encode("utf-16")))
    file("x_node.tntp", "Node\tX\tY\t;\n" + "".join(f"{i}\t{i}\t0\t;\n" for i in range(1, 5)))
    problem = pj.read(path, 1, 2)
    assert length(problem) == 5 and problem.network.coordinates[:, 0].tolist() == [1, 2, 3, 4]
    assert length(pj.read(path, 1, 2, cost="Length")) == 8
    assert length(pj.read(path, 2, 1, directed=False)) == 5
    assert pj.solve(pj.read(path, 1, 5)).status == pj.Status.INFEASIBLE


def test_dimacs_maps_and_mazes(file):
    assert length(pj.read(file("a.gr", GR), 1, 3)) == 6
    assert length(pj.read(file("flow.txt", FLOW))) == 8
    assert length(pj.read(file("a.map", MAP), "0,0", (2, 2))) == 4  # no corner may be cut
    assert length(pj.read(file("b.map", MAP.replace("@", ".")), "0,0", "2,1")) == 1 + 2**0.5
    assert length(pj.read(file("maze.txt", "#####\n#S#E#\n#   #\n#####\n"))) == 4
    assert pj.read(file("spaced.maze", "\n###  \nS E \n###\n")).n == 3


def test_mps_is_reported_in_its_own_variables(file, cli):
    rows = [[-1, -2, -1, 0], [1, 1, 0, 1], [-1, -1, 0, -1]]
    bounds = [(1, None), (0, None), (0, 2), (-3, None)]
    best = linprog([2, 3, 1, 4], rows, [-14, 20, -6], [[0, 1, -1, 0]], [1], bounds)
    code, out, _ = cli("solve", file("diet.mps", MPS), "--json")
    found = json.loads(out)
    assert code == 0 and found["objective"] == pytest.approx(best.fun, rel=2e-6)
    expected = dict(zip(["=oats", "milk", "eggs", "salt"], best.x, strict=True))
    assert found["variables"] == pytest.approx(expected, abs=1e-4)


def test_matrices(tmp_path):
    A, b, c = np.array([[1.0, 2, 0], [0, 1, 1]]), np.array([2.0, 3]), np.array([1.0, 4, 2])
    sparse = scipy.sparse.csc_array(A)
    np.savez(tmp_path / "p.npz", A=A, b=b, c=c)
    scipy.io.savemat(tmp_path / "p.mat", {"A": sparse, "b": b, "c": c[:, None], "note": "x"})
    for name, array in (("p", sparse), ("p_b", b[:, None]), ("p_c", c[:, None])):
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", array)
    for name in ("p.npz", "p.mat", "p.mtx"):
        assert length(pj.read(tmp_path / name)) == optimum(A, b, c)
    assert pj.read(tmp_path / "p.npz", directed=True).directed


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_exact_names_win_over_other_letter_cases(tmp_path, ending, order):
    A, b, c = np.array([[1.0, 2, 0], [0, 1, 1]]), np.array([2.0, 3]), np.array([1.0, 4, 2])
    others = {"a": A + 1, "B": b + 1, "C": "a caption"}
    path = tmp_path / f"p.{ending}"
    for arrays in ({"A": A, "b": b, "c": c, **others}, {"a": A, "B": b, "C": c}):
        arrays = dict(list(arrays.items())[::order])
        np.savez(path, **arrays) if ending == "npz" else scipy.io.savemat(path, arrays)
        assert length(pj.read(path)) == optimum(A, b, c)


def test_cost_columns_that_differ_only_in_letter_case(file):
    path = file("a.csv", "u,v,T,t\n1,2,3,5\n")
    assert [length(pj.read(path, 1, 2, cost=name)) for name in "Tt"] == [3, 5]


def archive(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def boastful_archive():
    header, buffer = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(buffer, "w") as zipped:
        zipped.writestr("A.npy", header.getvalue())
    return buffer.getvalue()


REFUSED = [
    ("a.csv", "", "empty"),
    ("a.csv", CSV.encode() + b"\xeb,Bern,1\n", "line 5: .*stray byte"),
    ("a.csv", "u,v,cost\n1,2,3\n2,3,-3\n", "line 3: cost is -3"),
    ("a.csv", "u,v,cost\n1,2,\n2,3,1\n", "line 2: cost is missing"),
    ("a.csv", "1,2,\n2,3,1\n3,4,1\n", "line 1: cost is missing"),
    ("a.csv", "1,2,1\n2,3\n", "line 2: cost is missing"),
    ("a.csv", "1,2,n/a\n2,3,1\n", "line 1: cost is 'n/a'"),
    ("a.csv", "u,v,cost\n1,2,nan\n", "line 2: .*not a number"),
    ("a.csv", "u,v,cost\n1,,1\n", "line 2: the node"),
    ("a.csv", "u,v,cost\n1,2,1,5\n", "line 2: there are 4 fields"),
    ("a.csv", 'u,v,cost\n1,2,"1,234"\n', "line 2: .*ambiguous"),
    ("a.csv", "u;v;cost\n1;2;1.234\n", "line 2: .*ambiguous"),
    ("a.csv", "u;v;cost\n1;2;1.5\n2;3;1,5\n", "another decimal mark"),
    ("a.csv", "u,v,length,time\n1,2,1,5\n", "Choose one with --cost"),
    ("a.csv", 'u,v,cost\n1,2,1\n"2,3', "line 3: a quoted field"),
    ("a.csv", gzip.compress(CSV.encode())[:-9], "truncated"),
    ("a.xlsx", SAVED["xlsx"][:900], "truncated"),
    ("a.tntp", TNTP[: TNTP.rindex("\t1\t2")], "line 3: the header says 5 links, but there are 4"),
    ("a.tntp", TNTP[:-5], "line 10: .*truncated"),
    ("a.tntp", TNTP.replace("\t7\t2", "\t7\t"), "line 8: cost is missing"),
    ("a.tntp", TNTP.replace("NODES> 5", "NODES> 3"), "line 1: the header says 3 nodes"),
    ("a.tntp", TNTP.replace("NODES> 5", f"NODES> {10**12}"), "line 1: .*limit"),
    ("a.gr", GR.replace("sp 4", f"sp {10**12}"), "line 2: .*limit"),
    ("a.gr", GR.replace("4 3", "4 2"), "line 2: the header says 2 arcs"),
    ("a.gr", GR[:-3], "line 5: .*truncated"),
    ("a.gr", GR.replace("a 2 3", "a 2 9"), "line 4: node 9"),
    ("a.min", FLOW.replace("0 4 3", "0 3 3"), "line 6: capacity 3 could bind"),
    ("a.min", FLOW.replace("0 9 1", "1 9 1"), "line 5: a lower bound"),
    ("a.map", MAP[:-4], "the header says 3 rows"),
    ("a.map", MAP.replace("height 3", f"height {10**12}"), "limit"),
    ("a.scen", "version 1\n0 gone.map 3 3 0 0 2 2 4\n", "gone.map must lie in the same folder"),
    ("a.mps", MPS.replace("ENDATA\n", ""), "truncated"),
    ("a.mps", MPS.replace("milk cost 3", "milk cost 3,5"), "line 10: a coefficient"),
    ("a.mps", MPS.replace("UP b eggs 2", "BV b eggs"), "eggs is integer"),
    ("a.mps", MPS.replace("eggs pair", "eggs pear"), "not valid MPS"),
    ("a.npz", archive(A=np.array([{}]), b=[1]), "pickled"),
    ("a.npz", pickle.dumps({"A": 1}), "another format"),
    ("a.npz", archive(A=[[1]]), "must hold A, b"),
    ("a.npz", archive(A=[[np.nan]], b=[1]), "A has an entry that is missing"),
    ("a.npz", boastful_archive(), "limit"),
    ("a.mat", b"MATLAB" * 40, "another format"),
    ("a.mtx", f"%%MatrixMarket matrix coordinate real general\n{10**12} 2 1\n1 1 1\n", "limit"),
    ("a.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", "truncated"),
]


@pytest.mark.parametrize(
    ("name", "content", "message"), REFUSED, ids=[f"{r[0]} {r[2]}" for r in REFUSED]
)
def test_bad_files_are_refused_with_their_cause(file, name, content, message):
    ends = (1, 2) if name[2:] in ("csv", "xlsx", "tntp", "gr") else ()
    with pytest.raises(ValueError, match=message):
        pj.read(file(name, content), *ends)


def test_the_decimal_mark_can_be_named(file):
    path = file("a.csv", "u;v;cost\n1;2;1.234\n")
    assert [pj.read(path, 1, 2, decimal=mark).c[0] for mark in ".,"] == [1.234, 1234]


def test_results_keep_labels_and_formulas_stay_text(tmp_path):
    labels = ["=1+1", "@a", "-x", "Łódź"]
    problem = pj.Problem.from_edges(labels[1:], labels[:-1], [1, 2, 3], labels[0], labels[-1])
    for name in ("r.csv", "r.json"):
        pj.formats.write(tmp_path / name, problem, pj.solve(problem))
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["tail"], row["head"]) for row in rows] == [
        ("'@a", "'=1+1"),
        ("'-x", "'@a"),
        ("Łódź", "'-x"),
    ]
    assert [float(row["flow"]) for row in rows] == pytest.approx([-1] * 3)
    assert json.loads((tmp_path / "r.json").read_text())["path"] == labels
