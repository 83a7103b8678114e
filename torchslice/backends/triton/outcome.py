"""The outcome's term in the label draw. Its parameters stay as they are during inner sweeps."""

import triton
import triton.language as tl

from torchslice.backends.base import Terms
from torchslice.backends.triton.blocks import RowCall
from torchslice.backends.triton.dirichlet import look_up
from torchslice.backends.triton.parameters.glm import row_terms


@triton.jit
def score(
    scores: tl.tensor,
    chain: tl.tensor,
    row: tl.tensor,
    first_row: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    theta: tl.tensor,
    offsets: tl.tensor,
    fields: tl.tensor,
    field_stride: int,
    rows: int,
    KIND: tl.constexpr,
) -> tl.tensor:
    eta = tl.load(theta + place) + tl.load(offsets + chain * rows + row)
    return scores + row_terms(eta, fields + chain * field_stride + row, rows, KIND)[0].to(scores.dtype)


def scoring(terms: Terms, padded_width: int) -> RowCall:
    """A family of `kernels/glm.py` is scored in the tile. Any other has a table, with a line for each unique row.

    The outcome keeps its own dtype, since large counts need float64 in any run.
    """
    chains, unique_rows, width = terms.outcome_scores.shape
    table = terms.outcome_scores.new_zeros(unique_rows, chains, padded_width)
    table[..., :width] = terms.outcome_scores.transpose(0, 1)
    if terms.glm_rows is None:
        return RowCall(look_up, (terms.unique_row_index.contiguous(), 1, table))
    kind, fields, offsets = terms.glm_rows
    given = offsets.expand(chains, -1).contiguous(), fields.contiguous(), fields[0].numel() * (len(fields) > 1)
    return RowCall(score, (table, *given, fields.shape[2], tl.constexpr(kind)))
