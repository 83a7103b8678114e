"""A model: covariate blocks, an outcome and a process."""

from dataclasses import dataclass

from torchslice.covariates.base import Covariates
from torchslice.errors import InputError
from torchslice.outcomes.family import Family, FamilyHooks
from torchslice.processes.base import Process
from torchslice.processes.dirichlet import DirichletProcess


@dataclass(frozen=True, init=False, eq=False)
class Model:
    """An immutable description that holds no data.

    Within a cluster the blocks and the outcome are independent. Without an `outcome` the model is a
    plain mixture. `process` is `DirichletProcess(alpha=Gamma(2, 1))` by default.
    """

    blocks: tuple[Covariates, ...]
    outcome: Family | None
    process: Process

    def __init__(self, *blocks: Covariates, outcome: Family | None = None, process: Process | None = None) -> None:
        for block in blocks:
            if not isinstance(block, Covariates):
                hint = (
                    " Pass it as outcome=."
                    if isinstance(block, Family)
                    else " Pass it as process=." * isinstance(block, Process)
                )
                raise InputError(f"A model's blocks are Categorical, Gaussian or a Block, not {block!r}.{hint}")
        if not isinstance(outcome, Family | None):
            raise InputError(f"outcome must be a family such as ts.outcomes.Bernoulli('y'), not {outcome!r}.")
        if not isinstance(process, Process | None):
            raise InputError(f"process must be a process such as ts.DirichletProcess(), not {process!r}.")
        if not blocks and outcome is None:
            raise InputError("A model needs a covariate block or an outcome.")
        vars(self).update(blocks=blocks, outcome=outcome, process=process or DirichletProcess())
        named = [(role, [name for name in names if not set(name) & set("*?[")]) for role, names in named_roles(self)]
        check_roles(named)


def named_roles(model: Model) -> list[tuple[str, list[str]]]:
    roles = [(f"a {type(block).__name__} covariate", list(dict.fromkeys(block.columns))) for block in model.blocks]
    if model.outcome:
        roles += [
            ("the outcome", FamilyHooks(model.outcome).columns()),
            ("a fixed effect", list(dict.fromkeys(model.outcome.fixed_effects))),
        ]
    return roles


def check_roles(roles: list[tuple[str, list[str]]]) -> None:
    seen: dict[str, str] = {}
    for role, columns in roles:
        for column in columns:
            if column in seen:
                raise InputError(f"Column {column!r} is both {seen[column]} and {role}. Give each column one role.")
            seen[column] = role
