"""Config files, and the settings that describe a run in full."""

import dataclasses
from pathlib import Path
from typing import Any

import yaml

from torchslice.data import limits
from torchslice.data.delimited import decode
from torchslice.errors import InputError
from torchslice.mcmc.problem import Problem
from torchslice.run.model_settings import settings_of_model
from torchslice.run.settings import Quoted, as_number, read_setting


class _Loader(yaml.SafeLoader):
    """Reads every scalar but null as text, which each key then converts. So a column can be called `no` or `1e3`."""

    yaml_implicit_resolvers = {
        first: [entry for entry in entries if entry[0].endswith(":null")]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):  # nested aliases can stand for billions of values
            raise yaml.MarkedYAMLError(
                problem="aliases are not read; quote a glob that begins with *", problem_mark=self.get_mark()
            )
        return super().compose_node(parent, index)

    def construct_scalar(self, node: Any) -> Any:
        text = super().construct_scalar(node)
        return Quoted(text) if node.style in ("'", '"') else text

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    """Quotes all text that looks like a number. YAML's own rule leaves some of it bare, such as `1e3`."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> Any:
        needs_quotes = tag.endswith(":str") and (as_number(value) is not None or value.startswith(("'", '"')))
        return super().represent_scalar(tag, value, "'" if needs_quotes else style)


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a YAML file, each checked and converted."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"The config {path} cannot be read: {error.strerror}.") from None
    if len(raw) > limits.CONFIG_BYTES:
        raise InputError(
            f"{path} is past the limit of {limits.CONFIG_BYTES:,} bytes for a config. A table goes after --data."
        )
    try:
        entries = yaml.load(decode(raw, str(path)).replace("\xa0", " "), _Loader) or {}
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", "it is nested too deeply or holds control characters")
        raise InputError(f"{path} is not valid YAML{f' at line {mark.line + 1}' if mark else ''}: {problem}.") from None
    if not isinstance(entries, dict):
        raise InputError(f"{path} must hold lines of the form `key: value`. A table goes after --data.")
    try:
        names = {key: str(key).strip().replace("-", "_").lower() for key in entries}
        settings = {names[key]: read_setting(names[key], value) for key, value in entries.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key in ("data", "neighbours"):
        if isinstance(name := settings.get(key), str) and not Path(name).exists() and (path.parent / name).exists():
            settings[key] = str(path.parent / name)
    return settings


def settings_of(problem: Problem, data: str | None, out: Path | None) -> dict[str, Any]:
    """Every setting of a run, with the choices made for it filled in. Running them again gives the same draws."""
    options = {field.name: getattr(problem.options, field.name) for field in dataclasses.fields(problem.options)}
    if problem.labels is None:
        options["initial_clusters"] = problem.clusters
    elif not isinstance(options["initial_labels"], str):
        same = (problem.labels == problem.labels[0]).all()
        options["initial_labels"] = (problem.labels[0] if same else problem.labels).tolist()
    options |= {
        "scheme": problem.scheme,
        "label_moves": list(options["label_moves"]),
        "device": options["device"] and str(options["device"]),
        "dtype": str(options["dtype"]).removeprefix("torch."),
    }
    # A subclass of str, such as numpy's, could be neither written as YAML nor read back from a checkpoint.
    options = {key: str(value) if isinstance(value, str) else value for key, value in options.items()}
    return {"data": data, "out": out and str(out)} | settings_of_model(problem.model) | options


def write_settings(settings: dict[str, Any]) -> str:
    return yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
