"""The traces in the form that ArviZ reads."""

from typing import Any

import numpy as np

from torchslice.numerics.groups import Tensors
from torchslice.schema import Schema


def to_datatree(trace: Tensors, labels: dict[str, list[str]], schema: Schema) -> Any:
    import xarray as xr

    chains, draws = trace["clusters"].shape
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    axes = {name: ["column" if name == "relevance" else f"{name}_entry"] for name in trace if name in labels}
    coords |= {axis: labels[name] for name, (axis,) in axes.items() if name != "beta"}
    if "beta" in trace:
        axes["beta"] = ["effect"]
        coords["effect"] = schema["outcome"]["effects"]["names"]
        if trace["beta"].dim() == 4:  # a coefficient for each level but the first
            coords["level"] = [str(level) for level in schema["outcome"]["levels"][1:]]
            axes["beta"] = ["effect", "level"]
    variables = {}
    for name, values in trace.items():
        dims = axes.get(name, [])
        variables[name] = (
            ["chain", "draw", *dims],
            values.numpy().reshape(chains, draws, *(len(coords[d]) for d in dims)).copy(),
        )
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords, {"inference_library": "torchslice"})})
