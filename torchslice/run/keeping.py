"""How many draws a run can afford to keep, where an embedding takes hundreds of clusters with a covariance each."""

from torchslice.numerics.groups import map_tensors
from torchslice.options import DEFAULTS
from torchslice.schema import Schema

_PARAMETER_BYTES, _MIN_KEEP = 400_000_000, 50
"""What the kept parameters of a projected model may take under the default `keep`, and the least that this leaves."""


def affordable_keep(keep: int | None, schema: Schema, kept: dict[int, dict]) -> int | None:
    """`keep`, or less if it is the default and the model is projected.

    Only the first of the `kept` draws is read. It is never thinned away, so a resumed run gets the same answer.
    """
    if keep != DEFAULTS.keep or not kept or not any("projection" in block for block in schema["blocks"]):
        return keep
    sizes: list[int] = []
    map_tensors(lambda value: sizes.append(value.nbytes), kept[min(kept)]["parts"])
    return keep and min(keep, max(_PARAMETER_BYTES // sum(sizes), _MIN_KEEP))
