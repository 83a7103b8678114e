"""Files of neighbours as people and spreadsheets save them."""

import pytest

import torchslice as ts
from torchslice.data.sources import as_table
from torchslice.errors import InputError
from torchslice.outcomes.spatial.files import read_graph

PAIRS = "Fife,Perth\nFife,Angus\nOrkney,\n"


def from_text(folder, text):
    (folder / "pairs.csv").write_text(text)
    return read_graph(folder / "pairs.csv")


@pytest.mark.parametrize(
    "text",
    [
        f"Borders of the councils,\n,\narea,neighbour\n{PAIRS}",
        f",Values\narea,neighbour\n{PAIRS}",
        f"```csv\narea,neighbour\n{PAIRS}```\n",
        "Borders\n,area,neighbour\n0,Fife,Perth\n1,Fife,Angus\n2,Orkney,\n",
        "Orkney\nFife,Perth\nFife,Angus\n",
    ],
)
def test_a_title_is_not_an_area_but_an_island_is(text, tmp_path):
    assert from_text(tmp_path, text) == read_graph([("Fife", "Perth"), ("Fife", "Angus"), ("Orkney", "Orkney")])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("area,neighbour\nFife,Perth\n,Angus\n", "Line 3 .* neighbour 'Angus', but no area before it"),
        ("area,neighbour\nZA,BW\nZA,NA\n", "Line 3 .* gives 'ZA' no neighbour, but it is not an island"),
        ("area\nFife\nEast Lothian\nAngus\n", "only one column"),
    ],
)
def test_half_a_pair_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text)


def test_a_misspelt_area_is_named():
    table = as_table({"council": ["Fife", "Perth", "Angus"]})
    ts.CAR("council", [("Fife", "Perth"), ("Fife.", "Angus")]).describe(table)
    assert any("no rows (1): 'Fife.'" in note for note in table.notes)
