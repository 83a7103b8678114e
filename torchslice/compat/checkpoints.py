"""What the checkpoints and state dicts of version 0.1.0 lack, or hold in another form."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

ALWAYS_WRITTEN = {
    *("categorical", "gaussian", "columns", "prior", "levels", "select", "diagonal"),
    *("mean", "precision", "kappa", "df", "scale", "shared"),
    *("fixed_effects", "theta", "beta", "positive", "trials", "exposure", "quantile", "dispersion", "event", "shape"),
    *("alpha", "discount", "sigma", "b", "log_h", "sticks"),
}
"""The fields that a run's settings hold even at their defaults. A run of version 0.1.0 is matched to its model by
those settings, so this set is closed, and every other field is written only where it is set."""

_PLAIN_SAMPLER = {"adapts": False, "inner_sweeps": 0, "scans": 0, "batch": 1, "movement": 0}
"""The schedule under which the exact sweeps of version 0.1.0 stay as they were."""


def upgraded_warmup(plain: dict[str, Any]) -> dict[str, Any]:
    """The search of version 0.1.0 kept a `target` K, which was NaN while a chain grew, and then pruned down to it."""
    if search := plain["search"] and dict(plain["search"]):
        search.pop("first", None)
        if (target := search.pop("target", None)) is not None:
            search["growing"] = target.isnan()
        if search["stage"] == "prune":
            search["stage"] = "finished"
    return _PLAIN_SAMPLER | plain | {"search": search}


def setting_differences(
    given: Mapping[str, Any], stored: Mapping[str, Any], keys: Iterable[str]
) -> Iterator[tuple[str, Any, Any]]:
    """A run of version 0.1.0 whose model holds code can be matched to that model only by its settings."""
    return ((key, given.get(key), stored.get(key)) for key in keys if given.get(key) != stored.get(key))


def sigma_differences(state: Mapping[str, Any], process: object) -> Iterator[tuple[str, float, float]]:
    """Version 0.1.0 stored no record of the model, but the chains of a tilted stable process themselves hold σ."""
    given, stored = getattr(process, "sigma", None), state["process"].get("discount")
    if given is not None and stored is not None and float(stored[0]) != given:
        yield "process.sigma", given, float(stored[0])


def keep_or_drop_partition(mixture: Any, state_dict: dict[str, Any], prefix: str, buffers: Iterable[str]) -> None:
    """Version 0.1.0 saved no partition with a `Mixture`. It keeps its own `buffers` only if the draws are the same."""
    weights = state_dict.get(prefix + "weights")
    for name in (name for name in buffers if hasattr(mixture, name) and state_dict.get(prefix + name) is None):
        if weights is None or weights.to(mixture.weights).equal(mixture.weights):
            state_dict[prefix + name] = mixture.get_buffer(name)
        else:
            delattr(mixture, name)
