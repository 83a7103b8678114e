"""The graph of areas, from every form in which users hold one."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from torchslice.data.sources import as_table
from torchslice.errors import InputError
from torchslice.outcomes.spatial.files import read_graph
from torchslice.outcomes.spatial.graph import Graph

PAIRS = [(1, 2), (2, 3), (3, 1), (4, 5), (6, 6)]
GRAPH = Graph((1, 2, 3, 4, 5, 6), (0, 0, 1, 3), (1, 2, 2, 4))
FRAME = pd.DataFrame(PAIRS, columns=["from", "to"])
PREMIUM = "6\n1 2 2 3\n2 2 1 3\n3 2 1 2\n4 1 5\n5 1 4\n6 0\n"


def from_text(folder, text):
    (folder / "neighbours.txt").write_text(text)
    return read_graph(folder / "neighbours.txt")


@pytest.mark.parametrize(
    "neighbours",
    [
        PAIRS,
        PAIRS[::-1] + [pair[::-1] for pair in PAIRS],
        [("01", 2.0), (2, "3"), ["3.0", 1], (4, 5), (6, None)],
        [*PAIRS[:4], (6,)],
        np.array([*PAIRS[:4], (6, np.nan)]),
        torch.tensor(PAIRS),
        FRAME,
        FRAME.assign(weight=[1.0, 1, 1, 1, 0]),
        FRAME.to_dict("list"),
        {1: [2, 3], 2: [1, 3], 3: {1, 2}, 4: [5], 5: np.array([4]), 6: []},
        GRAPH,
    ],
)
def test_every_form_in_memory_gives_the_same_graph(neighbours):
    assert read_graph(neighbours) == GRAPH


@pytest.mark.parametrize(
    "text",
    [
        PREMIUM,
        PREMIUM.replace(" ", "\t").replace("\n", "\r\n"),
        "6\n6 0\n\n1 2\n2 3\n2 2\n1 3\n3 2\n1 2\n4 1\n5\n5 1\n4\n",
        "0 6 map id\n1 2\n2 3\n2 2\n1 3\n3 2\n1 2\n4 1\n5\n5 1\n4\n6 0\n\n",
        FRAME.to_csv(),
        FRAME.to_csv(index=False),
        FRAME.to_csv(index=False, header=False, sep=";"),
        "0,1\n" + "".join(f"{a},{b}\n{b},{a}\n" for a, b in PAIRS),
        "6\n1,2\n2,3\n3,1\n4,5\n",
        "# a map\n1 2\n2  3\n3 1\n4 5\n6 NA\n",
        '"from" "to"\n' + "".join(f'"{row}" {a} {b}\n' for row, (a, b) in enumerate(PAIRS, 1)),
    ],
)
def test_every_text_file_gives_the_same_graph(text, tmp_path):
    assert from_text(tmp_path, text) == GRAPH


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.parquet", FRAME.to_parquet),
        ("a.xlsx", lambda path: FRAME.to_excel(path, index=False)),
        ("a.xlsx", lambda path: FRAME.to_excel(path, index=False, header=False)),
        ("a.zip", lambda path: FRAME.to_csv(path, index=False, header=False)),
        ("a.npy", lambda path: np.save(path, PAIRS)),
        ("a.txt", lambda path: np.savetxt(path, PAIRS)),
        ("a.gz", lambda path: path.write_bytes(gzip.compress(PREMIUM.encode()))),
    ],
)
def test_other_formats_give_the_same_graph(name, write, tmp_path):
    write(tmp_path / name)
    assert read_graph(str(tmp_path / name)) == GRAPH


@pytest.mark.parametrize(
    ("text", "areas"),
    [
        ('area,neighbour\nFife,"Perth, Kinross"\nAngus,fife\n', ("Angus", "Fife", "Perth, Kinross")),
        ("Fife,East Lothian\nAngus,Fife\n", ("Angus", "East Lothian", "Fife")),
        ("E01,E02\nE03,E04\n", ("E01", "E02", "E03", "E04")),
        ("V1,V2\nE03,E04\n", ("E03", "E04")),
        ("0,1\n1,2\n", (0, 1, 2)),
    ],
)
def test_a_header_is_told_from_a_pair(text, areas, tmp_path):
    assert from_text(tmp_path, text).areas == areas


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PREMIUM.replace("5 1 4", "5 0"), "area 4 has the neighbour 5, but 5 does not list 4"),
        (PREMIUM.replace("6 0", "6 1 9"), "9 has no entry"),
        (PREMIUM.replace("4 1 5", "4 2 5"), "Line 5 .* gives area 4 2 neighbours, but lists 1"),
        (PREMIUM.replace("4 1 5", "4 1"), "Line 5 .* but lists 0"),
        (PREMIUM.replace("4 1 5", "4 one 5"), "Line 5 .* lacks the number of neighbours"),
        (PREMIUM.replace("6 0\n", ""), "begins with 6 areas, but has entries for 5"),
        (PREMIUM.replace("6 0", "5 1 4"), "Area 5 has two entries"),
        ("a,b\n1,2\n2,3,4\n", "Line 3 .* more than a pair"),
        ('a,b\n1,"2\n2,3\n', "Line 2 .* quotation mark"),
        ("a,b\n", "No two areas"),
        ("\n", "no rows"),
    ],
)
def test_a_malformed_file_is_explained(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        ("nowhere.csv", "There is no file"),
        (np.eye(4), "square matrix"),
        ([1, 2], "must be pairs of areas"),
        (None, "must be pairs of areas"),
        ([(1, [2, 3])], "numbers or text"),
        (FRAME.assign(weight=0.5), "row 1 .* no weights"),
        ({1: [2], 2: []}, "2 does not list 1"),
        ({1: 2, 2: 1}, "map each area to a list"),
        ([], "No two areas"),
    ],
)
def test_a_malformed_value_is_explained(neighbours, message):
    with pytest.raises(InputError, match=message):
        read_graph(neighbours)


def test_rows_find_their_areas_under_any_spelling():
    graph = read_graph([("01001", "01003"), ("Fife", 1003)])
    for cells in ([1003.0, None, 1001.0], ["01003", "", "1001"], pd.Categorical(["01003", None, "01001"])):
        assert graph.locate(as_table({"area": cells}), "area").tolist() == [1, -1, 0]
    assert graph.locate(as_table({"area": [" FIFE", 1001]}), "area").tolist() == [2, 0]
    with pytest.raises(InputError, match=r"not among the neighbours: 7, first in row 2.*island"):
        graph.locate(as_table({"area": [1001, 7]}), "area")


def test_a_graph_is_stored_as_plain_values():
    assert Graph.from_plain(json.loads(json.dumps(GRAPH.as_plain()))) == GRAPH == pickle.loads(pickle.dumps(GRAPH))


def test_parts_match_scipy():
    pairs = np.random.default_rng(0).integers(500, size=(300, 2))
    graph = read_graph(pairs)
    matrix = coo_array((np.ones(len(graph.edges)), graph.edges.T), shape=(len(graph.areas),) * 2)
    assert graph.parts.tolist() == connected_components(matrix, directed=False)[1].tolist()
    assert graph.degrees.tolist() == (matrix + matrix.T).sum(0).tolist()


def test_neighbours_differ_in_colour_and_colours_are_few():
    rng = np.random.default_rng(0)
    triangles = Delaunay(rng.random((3000, 2))).simplices
    cells = rng.permutation(900).reshape(30, 30)
    grid = np.concatenate([np.stack([side[1:], side[:-1]], -1).reshape(-1, 2) for side in (cells, cells.T)])
    for pairs, most in [(np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2), 5), (grid, 2)]:
        graph = read_graph(pairs)
        assert np.diff(graph.colours[graph.edges]).all()
        assert set(graph.colours) <= set(range(most))
