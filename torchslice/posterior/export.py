"""The traces in the form that ArviZ reads."""

from typing import Any

import numpy as np

from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors


def to_datatree(trace: Tensors, labels: dict[str, list[str]], schema: Schema) -> Any:
    import xarray as xr

    chains, draws = trace["clusters"].shape
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    axes = {"beta": ["effect"], "relevance": ["column"]}
    if "relevance" in trace:
        coords["column"] = labels["relevance"]
    if "beta" in trace:
        coords["effect"] = schema["outcome"]["effects"]["names"]
        if "predictors" in schema["outcome"]:
            coords["level"] = [str(level) for level in schema["outcome"]["predictors"]]
            axes["beta"] = ["effect", "level"]
    variables = {
        name: (["chain", "draw", *axes.get(name, [])], values.numpy().copy()) for name, values in trace.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords, {"inference_library": "torchslice"})})
