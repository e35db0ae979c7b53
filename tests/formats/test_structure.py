"""A graph's own structure against the guesses made for tables, and input past the limits."""

import pytest
import xlsxwriter
from references import length

import physarum_jax as pj

TRIANGLE = [("1", "2", 4), ("2", "3", 5), ("3", "1", 3)]


def graphml(edges, default="undirected", nodes="", **data):
    keys = "".join(
        f'<key id="{k}" for="all" attr.name="{k}"/>' for k in ["weight", "demand", *data]
    )
    extra = "".join(f'<data key="{k}">{v}</data>' for k, v in data.items())
    body = "\n".join(
        f'<edge source="{a}" target="{b}"><data key="weight">{c}</data>{extra}</edge>'
        for a, b, c in edges
    )
    return f'<graphml>{keys}<graph edgedefault="{default}">{nodes}{body}</graph></graphml>'


@pytest.mark.filterwarnings("ignore:.*looks like a direction")
@pytest.mark.parametrize(
    "data",
    [{"oneway": "True"}, {"from": 7, "to": 8}, {"u": 7, "v": 8, "osmid": 1}, {"name": "Total"}],
)
def test_graphml_outranks_the_data_on_its_edges(data, file):
    for default, expected in (("undirected", 3), ("directed", 9)):
        assert (
            length(pj.read(file("g.graphml", graphml(TRIANGLE, default, **data)), 1, 3)) == expected
        )


def test_graphml_ids_are_text(file):
    path = file("g.graphml", graphml([("1.0", "1", 4), ("1", "3", 5), ("NA", "3", 1)]))
    assert length(pj.read(path, "1.0", "3")) == 9


def test_a_capacity_that_binds_under_graphml_demands_is_refused(file):
    nodes = "".join(
        f'<node id="{n}"><data key="demand">{d}</data></node>' for n, d in ("12", (3, -2))
    )
    with pytest.raises(ValueError, match="capacity 1 could bind"):
        pj.read(file("g.graphml", graphml(TRIANGLE, "directed", nodes, capacity=1)))
    with pytest.warns(UserWarning, match="capacity"):
        assert (
            length(pj.read(file("g.graphml", graphml(TRIANGLE, "directed", nodes, capacity=2))))
            == 6
        )


@pytest.mark.parametrize(("oneway", "expected"), [("", 9), ("no", 3), (None, 9)])
def test_a_roundabout_is_one_way_unless_it_is_tagged(oneway, expected, file):
    text = f"u,v,length,junction{',oneway' * (oneway is not None)}\n1,2,4\n2,3,5\n3,1,3,roundabout"
    assert length(pj.read(file("osm.csv", text + f",{oneway or ''}\n"), 1, 3)) == expected


def test_a_short_row_of_an_adjacency_matrix_is_refused_but_a_triangle_is_not(file):
    with pytest.raises(ValueError, match="line 3: this row has 2 entries"):
        pj.read(file("m.csv", ",a,b,c\na,0,4,3\nb,0,5\nc,3,5,0\n"), "a", "c")
    assert length(pj.read(file("m.csv", ",a,b,c\na\nb,4\nc,3,5\n"), "a", "c", False)) == 3


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.graphml", "<graphml>" + '<graph><node id="a">' * 16_000, "levels of nesting"),
        ("t.csv", ",".join(["a"] * 30_000) + "\n1,2,3\n", "30,000 columns"),
    ],
    ids=["nesting", "columns"],
)
def test_a_file_past_a_limit_is_refused(name, content, message, file):
    with pytest.raises(ValueError, match=f"{message}, but the limit"):
        pj.read(file(name, content), 1, 2)


def test_a_stray_cell_in_the_far_corner_of_a_workbook_is_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, [1, 2, 3])
        sheet.write("XFD1048576", 1)
    with pytest.raises(ValueError, match="cells, but the limit"):
        pj.read(tmp_path / "far.xlsx", 1, 2)


@pytest.mark.parametrize(
    "problem",
    [
        'family = "gaussian"\nn = 100000\nm = 1000000',
        'family = "grid"\nrows = 100000\ncolumns = 100000',
        'family = "transportation"\nsuppliers = 5000\ncustomers = 5000',
        'family = "parallel_links"\nm = 1000\ncommodities = 1000000000',
        f'family = "gaussian"\nn = {list(range(1, 400))}\nm = {list(range(400, 800))}',
    ],
    ids=["dense", "grid", "transportation", "commodities", "settings"],
)
def test_a_study_past_a_limit_is_refused(problem, cli, file, tmp_path):
    code, _, said = cli("study", file("s.toml", f"[problem]\n{problem}"), "--out", tmp_path / "out")
    assert code == 2 and "but the limit is" in said and not (tmp_path / "out").exists()
