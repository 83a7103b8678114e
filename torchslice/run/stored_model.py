"""The model of a stored run: rebuilt from its checkpoint, or passed in again and checked against it."""

from typing import Any, cast

from torchslice.compat.checkpoints import setting_differences, sigma_differences
from torchslice.errors import InputError
from torchslice.model.inferred_before import as_inferred_before
from torchslice.model.model import Model
from torchslice.model.record import check_same_model, record_model, refuse_differences
from torchslice.outcomes.events import warn_if_inverted
from torchslice.outcomes.spatial.graph import Graph
from torchslice.run.model_settings import MODEL_KEYS, holds_code, model_of_settings, settings_of_model
from torchslice.schema import Schema

_WHOSE = "the run's"


def stored_model(saved: dict[str, Any], model: Model | None) -> Model:
    """The model of the checkpoint `saved`. A `model` that is given must be the same, or be inferred anew."""
    settings, schema = saved["settings"], cast(Schema, saved["schema"])
    if graph := schema.get("outcome", {}).get("spatial"):  # the file of neighbours may be gone, or have changed
        settings = settings | {"neighbours": Graph.from_plain(graph)}
    if model is None:
        model = model_of_settings(settings)
    elif not isinstance(model, Model):
        raise InputError(f"model must be a ts.Model, not a {type(model).__name__}.")
    if "model" not in saved and holds_code(settings):  # the first release stored no record of the model
        refuse_differences(setting_differences(settings_of_model(model), settings, MODEL_KEYS), _WHOSE)
        refuse_differences(sigma_differences(saved["shards"][0]["state"], model.process), _WHOSE)
    else:
        record = saved.get("model") or record_model(model_of_settings(settings), schema)
        model = as_inferred_before(model, record, schema)
        check_same_model(record, model, schema, _WHOSE)
    outcome = schema.get("outcome", {})
    if "event_levels" in outcome and getattr(model.outcome, "positive", None) is None:
        warn_if_inverted(outcome["columns"][1], outcome["event_levels"])
    return model
