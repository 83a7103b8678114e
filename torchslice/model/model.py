"""A model: covariate blocks, an outcome and a process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any, ClassVar, Literal

from torchslice.covariates.base import Covariates, column_names, traits_of
from torchslice.covariates.binned.block import Binned
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian, check_components
from torchslice.covariates.priors import LEARNED
from torchslice.data.frequencies import expand
from torchslice.data.sources import Data, as_table
from torchslice.data.table import Table
from torchslice.errors import InputError, listing, some, true_or_false
from torchslice.model.choosing import choose_covariates, choose_family, explain_no_feedback
from torchslice.model.screening import choice
from torchslice.model.screening.words import screening_in_words
from torchslice.model.serialization import serialize
from torchslice.model.spiky import with_spikes_binned
from torchslice.options import Options
from torchslice.outcomes.family import Family, outcome_columns
from torchslice.processes.base import Process
from torchslice.processes.dirichlet import DirichletProcess
from torchslice.schema import ScreeningSchema


@dataclass(frozen=True, init=False, eq=False)
class Model:
    """A mixture model: an immutable description that holds no data. `Model.infer` chooses one for a table.

    Within a cluster, the blocks and the outcome are independent.

    Args:
        *blocks: The covariates, as `Categorical`, `Gaussian`, `Binned` or `Block` objects.
        outcome: A family of `ts.outcomes`, which makes the model a profile regression. Without one it is a
            plain mixture.
        process: The prior on the partition. The default is `DirichletProcess(alpha=Gamma(2, 1))`.

    Example:
        >>> import torchslice as ts
        >>> model = ts.Model(
        ...     ts.Categorical(["smoker", "job"], prior="learned"),
        ...     ts.Gaussian(["bmi", "pulse"], prior="learned"),
        ...     outcome=ts.outcomes.Bernoulli("ill", fixed_effects="age"),
        ... )
    """

    blocks: tuple[Covariates, ...]
    outcome: Family | None
    process: Process
    _choices: ClassVar[tuple[str, ...]] = ()
    """What `infer` decided, in sentences."""
    _screening: ClassVar[ScreeningSchema | None] = None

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

    @classmethod
    def infer(
        cls,
        data: Data,
        *,
        outcome: str | Family | None = None,
        fixed_effects: str | Sequence[str] = (),
        exclude: str | Sequence[str] = (),
        components: int | Literal["auto"] | None = "auto",
        screen: choice.Screen = "auto",
        main_effects: choice.MainEffects = "auto",
        bin_spikes: bool = True,
        frequencies: str | None = None,
        missing: Sequence[str] | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
    ) -> "Model":
        """The model that `torchslice fit` chooses for a table. Print it to see the choices.

        Text and numbers with few values become categorical, and other numbers Gaussian. Identifiers and
        constant columns are left out, and the dummies of one variable are modelled as one column. The priors
        are learned, skewed columns are logged, and rounded ones are spread over their rounding step. The order
        of the rows does not matter.

        With an outcome, only the columns that bear most on it form the clusters, and the rest are inactive. The
        covariates have main effects, and `theta` is learned. These choices have seen the outcome, so judge the
        model's predictions on other rows.

        - **Categorical** are text, numbers with at most 10 distinct values, and whole numbers that recur in a column
          named like a code, such as `zip`. Yes-or-no columns that are observed together and never both yes count as
          dummies. A column and one or two exact recodings of it, such as a state and its region, are one column too.
        - **Gaussian** columns have a diagonal covariance past 64 columns, or with under four rows a column.
        - **Projected** is a matrix of more than 32 continuous columns, and so are more than 32 others that would be
          diagonal. Their leading components must hold 15% of the variance beyond what noise gives them, so that weak
          groups in nearly independent columns are not lost. A matrix is a 2-D entry, or columns whose names differ only
          in their numbers. One of 16 or more columns is of one kind: pixels are all continuous, and allele codes all
          categorical.
        - **Binned** is a column of 200 cells or more that has 10% of them on a spike at an end of its range, 15% on any
          one, or half on all its spikes. It stays Gaussian if its other values lie in separate groups, if it belongs to
          a matrix, or if the table has under four covariates. From 5,000 rows, the continuous columns that screening
          chooses are binned too, if the outcome is a class, a survival time or a small count, and the column's values
          do not lie in groups.
        - **Left out** are constant, empty and collinear columns; row names and lists; whole numbers that count the
          rows, are named like an ID, or have no tie and a name such as `account`; text or codes with more levels than
          60 and than √rows; and dates that cannot be read for certain.
        - **The outcome** is Bernoulli with two values, and categorical if it is text or up to five codes. It is Poisson
          for counts that start at 0 or 1 and whose positive values have a median of at most 20, and otherwise normal. A
          normal outcome with 15% of its rows on one value gets `feedback=False`, since its scale would shrink onto that
          value.

        Args:
            data: A DataFrame, a path, or a mapping of names to arrays.
            outcome: The outcome's column, whose family is then chosen too, or a family of `ts.outcomes`. Any
                `theta` and `main_effects` that the family leaves out are filled in.
            fixed_effects: Columns that adjust the outcome in the same way in every cluster.
            exclude: Names or globs of columns to leave out.
            components: With `"auto"`, many correlated columns, such as an embedding, are modelled by their leading
                principal components, as in `Gaussian`. None keeps them as they are. A number is that of the
                components: of any such columns, or else of all the continuous ones.
            screen: Whether only the columns that bear on the outcome are active. `"auto"` keeps them all where they
                are few, or a clustering of them all explains the outcome as well, or the outcome has no feedback.
                All are kept in any case if none bears on it.
            main_effects: The covariates that also enter the linear predictor: names or globs, True for all, or
                False for none. `"auto"` is all of them up to 200 terms, and beyond that those that show an effect.
            bin_spikes: Whether a continuous column with a large spike, such as many zeros, goes into a `Binned` block.
                As a Gaussian column it would keep the chains apart. With False, the screened columns of a large
                table stay Gaussian too.
            frequencies: The column that says how many identical rows each row stands for. Give `fit` the same.
            missing: The cells that mean a missing value, such as `["?", -9]`. Give `fit` the same.
            decimal: The decimal mark of a file, as for `fit`.
            sheet: The sheet of an xlsx file, as for `fit`.

        Returns:
            A model, ready for `fit`.

        Example:
            >>> import torchslice as ts
            >>> table = {"job": ["farm", "mine"] * 20, "bmi": [20 + (7 * i % 40) / 3 for i in range(40)]}
            >>> [block.columns for block in ts.Model.infer(table).blocks]
            [('job',), ('bmi',)]
        """
        reading = Options(missing=missing, decimal=decimal, sheet=sheet)
        table = as_table(data, reading.missing, reading.decimal, sheet=reading.sheet)
        effects = column_names("fixed_effects", fixed_effects)
        if outcome is None and effects:
            raise InputError("fixed_effects adjust an outcome. Name one, or leave those columns out with exclude=.")
        if outcome is None and (screen not in ("auto", False) or main_effects not in ("auto", False, None)):
            raise InputError("screen and main_effects need an outcome. Name one with outcome=.")
        taken, family = set(table.select(column_names("exclude", exclude))), None
        if frequencies is not None:
            if not isinstance(frequencies, str):
                raise InputError(f"frequencies must be the name of a column, not {frequencies!r}.")
            table, taken = expand(table, frequencies), taken | {table.require(frequencies)}
        notes = []
        if outcome is not None:
            family = outcome if isinstance(outcome, Family) else choose_family(table, outcome)
            if family is not outcome and not family.feedback:
                notes.append(
                    explain_no_feedback(table, family.column, f"outcome=ts.outcomes.Normal({family.column!r})")
                )
            if effects:
                family = replace(family, fixed_effects=tuple(dict.fromkeys([*family.fixed_effects, *effects])))
            if family.theta is None:
                family = choice.with_options(family, theta=LEARNED)
            taken |= {*map(table.require, outcome_columns(family)), *table.select(family.fixed_effects)}
        components = check_components(components)
        choices = choose_covariates(table, taken, family is not None, project=components is not None)
        if isinstance(components, int) and choices.gaussian and not choices.matrices:
            choices = replace(choices, diagonal=False, projected=True)
        true_or_false("bin_spikes", bin_spikes)
        choices = with_spikes_binned(choices, table) if bin_spikes else choices
        blocks: list[Covariates] = []
        if choices.categorical:
            blocks.append(Categorical(choices.categorical, prior=LEARNED, joint=choices.joint or None))
        if choices.gaussian:
            transform, resolution = choices.transform or None, choices.resolution or None
            blocks.append(
                Gaussian(
                    choices.gaussian,
                    diagonal=choices.diagonal,
                    prior=LEARNED,
                    transform=transform,
                    resolution=resolution,
                    components=components if choices.projected else None,
                )
            )
        if choices.binned:
            blocks.append(Binned(list(choices.binned), prior=LEARNED))
        blocks += [Gaussian(names, prior=LEARNED, components=components) for names in choices.matrices]
        bins = {"prior": LEARNED} if bin_spikes else None
        model = choose_for_outcome(cls(*blocks, outcome=family), table, screen, main_effects, bins=bins)
        if screening := model._screening:
            notes, choices = notes + screening_in_words(screening), choices.unprepared(screening["binned"])
        vars(model)["_choices"] = (*choices.sentences(), *notes)
        return model

    def __str__(self) -> str:
        """The model in a few lines of plain words. `repr` gives every argument."""
        lines = [_describe_block(block, explained=bool(self._choices)) for block in self.blocks]
        if self.outcome:
            effects = f", with fixed effects {listing(self.outcome.fixed_effects)}" * bool(self.outcome.fixed_effects)
            lines.append(f"{type(self.outcome).__name__} outcome {self.outcome.column!r}{effects}.")
            lines += self.outcome.family_traits().notes
        return "\n".join([*lines, f"Prior on the partition: {serialize(self.process, code='…')}.", *self._choices])

    def _repr_html_(self) -> str:
        """A line for each part of the model, for a notebook. Every name is escaped."""
        lines = [
            ("covariates", f"{type(block).__name__} ({_details(block, bool(self._choices))})", block.columns)
            for block in self.blocks
        ]
        if self.outcome:
            lines.append(("outcome", type(self.outcome).__name__, outcome_columns(self.outcome)))
            lines += [("fixed effects", "the same in every cluster", self.outcome.fixed_effects)] * bool(
                self.outcome.fixed_effects
            )
        lines.append(("partition", serialize(self.process, code="…"), ()))
        texts = [("part", "model", "columns"), *((part, kind, some(list(names))) for part, kind, names in lines)]
        head, *body = (
            "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in line) + "</tr>"
            for tag, line in zip(["th"] + ["td"] * len(lines), texts, strict=True)
        )
        words = [*(self.outcome.family_traits().notes if self.outcome else ()), *self._choices]
        notes = f"<p>{escape(' '.join(words))}</p>" * bool(words)
        return f"<div><table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>{notes}</div>"


def choose_for_outcome(
    model: Model,
    table: Table,
    screen: choice.Screen,
    main_effects: choice.MainEffects,
    diagonal: bool = False,
    bins: dict[str, Any] | None = None,
) -> Model:
    """The model with its columns screened and its main effects chosen. See `choice.choose`."""
    if model.outcome is None:
        return model
    chosen = choice.choose(table, model.blocks, model.outcome, screen, main_effects, diagonal, bins)
    return _as_chosen(model, chosen)


def choose_again(model: Model, screening: ScreeningSchema | None, table: Table) -> Model:
    """The model that the same `screening` would have led to on the rows of `table`."""
    if model.outcome is None or screening is None:
        return model
    return _as_chosen(model, choice.repeat(screening["recipe"], table, model.outcome))


def _as_chosen(model: Model, chosen: choice.Choice) -> Model:
    changed = type(model)(*chosen.blocks, outcome=chosen.family, process=model.process)
    vars(changed)["_screening"] = chosen.screening
    return changed


def is_inferred(model: Model) -> bool:
    return "_choices" in vars(model)


def screening_of(model: Model) -> ScreeningSchema | None:
    return model._screening


def _describe_block(block: Covariates, explained: bool) -> str:
    return f"{type(block).__name__} columns ({_details(block, explained)}): {listing(block.columns, 30)}."


def _details(block: Covariates, explained: bool) -> str:
    """Unless `explained` elsewhere, options such as a transform are spelt out."""
    traits = traits_of(block)
    options = [f"{name} {serialize(value)}" for name, value in (traits.options or {}).items() if value]
    details = [*traits.words, "learned prior" if traits.learned else "fixed prior", *([] if explained else options)]
    return ", ".join(filter(None, [*details, describe_selection(block)]))


def describe_selection(block: Covariates) -> str:
    """The block's kind of variable selection in words, or nothing."""
    select = traits_of(block).select
    return "continuous " * (select == "continuous") + "variable selection" * bool(select)


def named_roles(model: Model) -> list[tuple[str, list[str]]]:
    roles = [(f"a {type(block).__name__} covariate", list(dict.fromkeys(block.columns))) for block in model.blocks]
    if model.outcome:
        roles += [
            ("the outcome", outcome_columns(model.outcome)),
            ("a fixed effect", list(dict.fromkeys(model.outcome.fixed_effects))),
        ]
    return roles


def check_roles(roles: list[tuple[str, list[str]]]) -> None:
    seen: dict[str, str] = {}
    for role, columns in roles:
        for index, column in enumerate(columns):
            own = "the outcome's exposure, trials, event or area" if role == "the outcome" and index else role
            if column in seen:
                raise InputError(f"Column {column!r} is both {seen[column]} and {own}. Give each column one role.")
            seen[column] = own
