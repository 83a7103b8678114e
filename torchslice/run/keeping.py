"""How many draws a run can afford to keep under the default `keep`.

It keeps fewer where an embedding takes hundreds of clusters with a covariance each, and where `until_settled` has
many chains. A run of a set length stores what it asks for, however many its chains.
"""

from typing import Any

from torchslice.numerics.groups import map_tensors
from torchslice.options import DEFAULTS, Options
from torchslice.schema import Schema

_PARAMETER_BYTES, _MIN_KEEP = 400_000_000, 50
"""What the kept parameters of a projected model may take, and the least that this leaves."""
_TOTAL_BYTES, _TOTAL_DRAWS, _MIN_OF_MANY = 32_000_000, 4_096, 32
"""Once the kept draws of all chains pass both totals, more of them cost more than they tell. A chain keeps enough to
be compared with the others, though thinning can halve the store and a discard can halve it again."""


def bytes_of(tree: Any) -> int:
    sizes: list[int] = []
    map_tensors(lambda value: sizes.append(value.nbytes), tree)
    return sum(sizes)


def keep_of_many(options: Options, sweep_bytes: float) -> int | None:
    """`keep`, or less if it is the default and many chains are to settle, whose draws take `sweep_bytes` together."""
    keep, chains = options.keep, options.chains
    if not keep or keep != DEFAULTS.keep or not options.until_settled:
        return keep
    return min(keep, max(int(_TOTAL_BYTES / sweep_bytes), _TOTAL_DRAWS // chains, _MIN_OF_MANY))


def affordable_keep(options: Options, schema: Schema, kept: dict[int, dict]) -> int | None:
    """`keep`, or less if it is the default and the model is projected or the chains are many.

    Only the first of the `kept` draws is read. It is never thinned away, so a resumed run gets the same answer.
    """
    if options.keep != DEFAULTS.keep or not kept:
        return options.keep
    first = kept[min(kept)]
    keep = keep_of_many(options, bytes_of([first["labels"], first["parts"]]))
    if not any("projection" in block for block in schema["blocks"]):
        return keep
    return keep and min(keep, max(_PARAMETER_BYTES // bytes_of(first["parts"]), _MIN_KEEP))
