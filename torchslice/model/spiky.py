"""Which of a table's continuous columns are binned, because of a spike."""

from dataclasses import replace

from torchslice.covariates.binned.spikes import spike_in_words
from torchslice.data.matrices import numbered_sets
from torchslice.data.repeats import find_originals
from torchslice.data.table import Table
from torchslice.model.choosing import Choices

_MIN_COLUMNS = 4
"""Categories show clusters only through their dependence on other columns, while a normal column does so alone."""
_MIN_MATRIX = 16
"""So many columns of one matrix, such as pixels, are all of one kind."""


def columns_of_matrices(table: Table, continuous: list[str]) -> set[str]:
    """Those that are never binned."""
    matrices = numbered_sets(table, continuous)
    # A 2-D entry of any width may be an encoder's output, which training would move out of the first table's bins.
    return set().union(*table.groups.values(), *(names for names in matrices if len(names) >= _MIN_MATRIX))


def with_spikes_binned(choices: Choices, table: Table) -> Choices:
    """The same choices, but that each Gaussian column with a large spike is binned."""
    every, in_matrices = [*choices.categorical, *choices.gaussian], columns_of_matrices(table, choices.gaussian)
    names = [name for name in choices.gaussian if name not in in_matrices]
    if not names or len(every) < _MIN_COLUMNS or choices.projected:
        return choices
    values = table.numbers(names).detach()
    if (originals := find_originals(table, every)) is not None:
        values = values[originals]  # the copies of one row are no spike
    found = zip(names, map(spike_in_words, values.numpy().T), strict=True)
    binned = {name: words for name, words in found if words}
    gaussian = [name for name in choices.gaussian if name not in binned]
    return replace(choices.unprepared(binned), binned=binned, gaussian=gaussian)
