"""Categorical columns that are one variable, such as its dummies.

The sampler sees each set as one column, whose levels are the combinations seen in training. Results are
turned back into the user's columns, each of whose levels has the total probability of its combinations.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchslice.covariates.categorical.rows import CategoricalRows, CategoricalSchema, level_features
from torchslice.data import limits
from torchslice.data.table import Table, count_levels
from torchslice.errors import DataWarning, InputError, listing, some
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, sum_by


def describe_joint(schema: CategoricalSchema, table: Table, sets: list[list[str]]) -> None:
    """Add `modelled`, `members` and `combinations` to the schema."""
    places = {name: place for place, name in enumerate(schema["columns"])}
    named = [name for names in sets for name in names]
    if strangers := [name for name in named if name not in places]:
        raise InputError(f"joint names {listing(strangers)}, which the block does not hold.")
    if len(set(named)) < len(named) or min(map(len, sets)) < 2:
        raise InputError(
            "Each set in joint needs two columns or more, as in [['a', 'b']], and a column can be in only one."
        )
    members = [sorted(places[name] for name in names) for names in sets]
    members = sorted(members + [[places[name]] for name in places.keys() - named])
    priors = np.split(np.array(schema["concentration"]), np.cumsum([len(each) for each in schema["levels"]])[:-1])
    modelled: CategoricalSchema = {"columns": [], "levels": [], "concentration": [], "counts": []}
    combinations = []
    for group in members:
        names = [schema["columns"][place] for place in group]
        codes = np.stack([table.codes(schema["columns"][at], schema["levels"][at]).numpy() for at in group], 1)
        prior = np.concatenate([priors[place] for place in group])
        if len(group) == 1:
            seen = np.arange(len(prior))[:, None]
        else:
            seen = np.unique(_distinct_rows(codes[(codes >= 0).all(1)])[0], axis=0)
            if not 0 < len(seen) <= limits.LEVELS:
                raise InputError(
                    f"The joint columns {listing(names)} have {len(seen):,} combinations in the rows that hold them "
                    f"all. They need from 1 to {limits.LEVELS:,}."
                )
            if (prior != prior[0]).any():
                raise InputError(f"The prior of the joint columns {listing(names)} must be one concentration.")
            prior = prior[:1].repeat(len(seen))
        modelled["columns"].append(some(names, 3))
        modelled["levels"].append(list(range(len(seen))))
        modelled["concentration"] += prior.tolist()
        modelled["counts"] += count_levels(_Matches(codes, seen).codes(), len(seen))
        combinations.append(seen.tolist())
    schema.update({"modelled": modelled, "members": members, "combinations": combinations})


def _distinct_rows(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in any order, and each row's place among them. As bytes, they sort many times faster."""
    whole = np.ascontiguousarray(codes).view(f"V{codes.itemsize * codes.shape[1]}")[:, 0]
    _, first, index = np.unique(whole, return_index=True, return_inverse=True)
    return codes[first], index


class _Matches:
    """Which combinations agree with the observed cells of each row."""

    def __init__(self, codes: np.ndarray, combinations: np.ndarray) -> None:
        distinct, self.index = _distinct_rows(codes)
        self.agrees = np.ones((len(distinct), len(combinations)), dtype=bool)
        for cells, levels in zip(distinct.T[:, :, None], combinations.T, strict=True):
            self.agrees &= (cells < 0) | (cells == levels)

    def codes(self) -> Tensor:
        """Each row's combination, or -1 unless just one agrees."""
        return torch.from_numpy(np.where(self.agrees.sum(1) == 1, self.agrees.argmax(1), -1)[self.index])


class _JoinedCodes:
    """A table's codes for the columns that the sampler sees."""

    def __init__(self, schema: CategoricalSchema, codes: Sequence[Tensor], table: Table) -> None:
        self.codes: list[Tensor] = []
        self.matches: dict[int, _Matches] = {}
        for at, (group, combinations) in enumerate(zip(schema["members"], schema["combinations"], strict=True)):
            if len(group) == 1:
                self.codes.append(codes[group[0]])
                continue
            matches = _Matches(np.stack([codes[place].numpy() for place in group], 1), np.array(combinations))
            self.codes.append(matches.codes().short())
            self.matches[at] = matches
            if (unknown := ~np.take(matches.agrees.any(1), matches.index)).any():
                warnings.warn(
                    f"The joint columns {listing(schema['columns'][place] for place in group)} have a combination "
                    f"that no complete row had in training, first in {table.place(int(unknown.argmax()))}. "
                    "It is treated as missing.",
                    DataWarning,
                    stacklevel=2,
                )


class JointRows(CategoricalRows):
    """`columns` and `levels` are the modelled ones, and `features` are the user's."""

    def __init__(self, schema: CategoricalSchema, codes: Sequence[Tensor], table: Table, compute: Compute) -> None:
        joined = _JoinedCodes(schema, codes, table)
        super().__init__(schema["modelled"], joined.codes, compute)
        self.given_columns, self.given_levels, self.matches = schema["columns"], schema["levels"], joined.matches
        self.features = level_features(schema)
        self.members, self.combinations = schema["members"], [np.array(each) for each in schema["combinations"]]
        starts = np.cumsum([0, *map(len, self.given_levels)])
        self.features_of = [
            torch.as_tensor(starts[group] + combinations, device=compute.device)
            for group, combinations in zip(self.members, self.combinations, strict=True)
        ]
        """For each modelled column, the features `[levels, members]` that each of its levels stands for."""
        self.targets = torch.cat([features.flatten() for features in self.features_of])
        repeats = np.repeat([len(group) for group in self.members], self.sizes)
        self.sources = torch.as_tensor(np.repeat(range(self.width), repeats), device=compute.device)

    def profile(self, clusters: Tensors) -> Tensor:
        return sum_by(super().profile(clusters)[..., self.sources], self.targets, len(self.features))

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        """Of the combinations that agree with a row's observed cells, the one with most cells expected to be right."""
        columns = [embedding_bag(features, expected.T.contiguous(), mode="mean").T for features in self.features_of]
        for at, matches in self.matches.items():
            columns[at] = columns[at] + torch.as_tensor(matches.agrees[matches.index], device=expected.device)
        return self._decode([chances.argmax(-1) for chances in columns])

    def _decode(self, indices: list[Tensor]) -> dict[str, Any]:
        codes: dict[int, np.ndarray] = {}
        for group, combinations, index in zip(self.members, self.combinations, indices, strict=True):
            codes |= dict(zip(group, combinations[index.cpu().numpy()].T, strict=True))
        entries = enumerate(zip(self.given_columns, self.given_levels, strict=True))
        return {column: np.array(levels, dtype=object)[codes[place]] for place, (column, levels) in entries}
