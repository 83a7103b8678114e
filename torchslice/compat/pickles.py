"""The plain data inside the pickles of versions 0.1.0 and 0.2.0, which held the package's internal objects.

Such an object opens as a stand-in, or as today's class of that name. Either way it has the attributes that it was
stored with, and only those are read.
"""

from typing import Any

_TABLE = ("rows", "source", "groups", "lines", "missing", "decimal", "notes", "fitted_units", "nanoseconds")


def stored_fields(stored: Any) -> dict[str, Any]:
    """A value that is now stored as a dict, and was once stored as an object."""
    return dict(stored if isinstance(stored, dict) else vars(stored))


def released_groups(partition: Any) -> dict[str, Any]:
    """The groups that an earlier release led with, as a run now stores its own."""
    return {"partition": partition, "basis": "stored", "asked": "auto"}


def upgraded_rows(rows: dict[str, Any]) -> dict[str, Any]:
    """Version 0.2.0 stored the observed values of its clusters and then of any groups, but not the groups by name."""
    if "groups" in rows or not rows.get("observed"):
        return rows
    return rows | {"groups": released_groups(rows["observed"][:2][-1]["partition"])}


def plain_sampler(stored_engine: Any) -> dict[str, Any]:
    """What a `Sampler` now stores, from the engine that it once stored."""
    engine = vars(stored_engine)
    problem = vars(engine["problem"])
    plain = {name: problem[name] for name in ("model", "scheme", "schema", "kept_rows")}
    return plain | {
        "format": 1,
        "counts": None,
        "options": stored_fields(problem["options"]),
        "table": _plain_table(vars(problem["table"])),
        "engine": _plain_engine(engine),
    }


def _plain_table(table: dict[str, Any]) -> dict[str, Any]:
    cells = {
        name: (vars(column)["matrix"], vars(column)["index"]) if type(column).__name__ == "Slot" else column
        for name, column in table["cells"].items()
    }
    return {name: table[name] for name in _TABLE if name in table} | {"cells": cells}


def _plain_engine(engine: dict[str, Any]) -> dict[str, Any]:
    """The engine as the `state_dict` of its own release had it."""
    state, warmup, compiler = vars(engine["state"]), vars(engine["warmup"]), engine.get("compiler")
    schedule = {name: value for name, value in warmup.items() if name not in ("options", "rows")}
    return {
        "chains": [engine["chains"].start, engine["chains"].stop],
        "sweeps": engine["sweeps"],
        "state": state | {"parts": [stored_fields(part) for part in state["parts"]]},
        "warmup": schedule | {"search": None if warmup["search"] is None else stored_fields(warmup["search"])},
        "generator": vars(engine["rng"])["generator"].get_state(),
        "device": vars(engine["compute"])["device"].type,
        "compiler_failed": compiler is not None and vars(compiler)["failed"],
    }
