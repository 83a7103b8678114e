"""`Model.infer` chooses better than it once did, but a program that calls it again must still open what it stored."""

import warnings
from typing import Any

from torchslice.covariates.base import Covariates
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.priors import is_learned
from torchslice.errors import DataWarning, InputError
from torchslice.model.model import Model, is_inferred
from torchslice.model.record import Record, check_same_model
from torchslice.model.screening.choice import with_options
from torchslice.schema import Schema

_KINDS = {"Categorical": Categorical, "Gaussian": Gaussian}
_OPTIONS = {"columns", "prior", "joint", "diagonal", "transform", "resolution"}
"""The blocks that earlier releases inferred, and all the options that they gave them."""


def as_inferred_before(model: Model, stored: Record, schema: Schema) -> Model:
    """The `stored` model, if an earlier release could have inferred it in place of `model`. Otherwise `model`."""
    if not is_inferred(model) or not all(map(_was_inferable, stored["blocks"])) or _is_stored(model, stored, schema):
        return model
    blocks, family = list(map(_block, stored["blocks"])), model.outcome
    if family and stored["outcome"]:
        filled_in = is_learned(family.theta) and "theta" not in stored["outcome"]["options"]
        family = with_options(family, theta=None if filled_in else family.theta, main_effects=None)
    before = Model(*blocks, outcome=family, process=model.process)
    then, now = ({name for block in each.blocks for name in block.columns} for each in (before, model))
    projected = {name for block in model.blocks if getattr(block, "components", None) for name in block.columns}
    if not (now - projected <= then <= now and _is_stored(before, stored, schema)):  # a projection keeps constants
        return model
    warnings.warn(
        "Model.infer now chooses another model for these columns than the one that was stored. The stored one is "
        "used. Start a new fit to get the other.",
        DataWarning,
        stacklevel=3,
    )
    return before


def _is_stored(model: Model, stored: Record, schema: Schema) -> bool:
    try:
        check_same_model(stored, model, schema, "the stored")
    except InputError:
        return False
    return True


def _was_inferable(block: Record) -> bool:
    return block["kind"] in _KINDS and block["options"].keys() <= _OPTIONS and is_learned(block["options"].get("prior"))


def _block(record: Record) -> Covariates:
    options: dict[str, Any] = {
        name: value["options"] if isinstance(value, dict) else value for name, value in record["options"].items()
    }
    return _KINDS[record["kind"]](**options)
