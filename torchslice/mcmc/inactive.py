"""Which kept draws describe the inactive blocks. Where their columns are many, only some do, evenly spaced."""

from collections.abc import Sequence

from torchslice.covariates.inactive import InactiveBlock
from torchslice.options import Options

_DRAWS_TIMES_FEATURES = 2**17
"""With the default chains and `keep`, every kept draw describes up to 128 means and level probabilities."""
_MIN_DRAWS, _MIN_SWEEPS = 128, 8
"""The least room, in draws of all chains and in sweeps. Thinning leaves it between half full and full."""
_MAX_FORESIGHT = 1024
"""A draw that would be thinned away before the planned end is never described. A run that is planned to be longer
than this may well be stopped early, and must have enough draws then."""


def most_described(blocks: Sequence[InactiveBlock], options: Options) -> float:
    """The most kept draws of a chain that describe the blocks at one time. It is infinite where all of them do."""
    features = sum(len(block.factor.features) for block in blocks)
    room = max(max(_DRAWS_TIMES_FEATURES // features, _MIN_DRAWS) // options.chains, _MIN_SWEEPS)
    return float("inf") if options.keep is None or room >= options.keep else room


def described_until(blocks: Sequence[InactiveBlock], options: Options, draw: int) -> float | None:
    """The count of draws past which `draw`, counted from 0, describes the blocks no longer. None if it need not now.

    As with `keep`, the spacing doubles whenever the room is full. It depends on no chain's state, so all ranks agree.
    """
    until = most_described(blocks, options) * (draw & -draw) if draw else float("inf")
    return until if until >= max(draw + 1, min(options.draws, _MAX_FORESIGHT)) else None
