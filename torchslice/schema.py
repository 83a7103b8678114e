"""Schemas: what a model learns of its training table before sampling, and then applies to any table.

They are dicts of plain Python values, and are stored with a run as they are. A key is absent where it does not apply,
or where an earlier release did not write it. A block or a family with keys of its own declares them in a subclass.
"""

from typing import Any, NotRequired, Required, TypedDict

from torchslice.data.values import Level


class Logarithm(TypedDict):
    """How a column x is modelled as log(x + shift)."""

    shift: float
    linear_below: float  # below this x + shift the log goes on as a straight line; 0 for a plain log
    highest_ordinary: float  # the greatest training value that is not wild


class BlockSchema(TypedDict, total=False):
    """What the model and the results read of any block. Lists follow `columns`, and dicts are by column."""

    columns: Required[list[str]]
    levels: list[list[Level | None]]  # absent if the columns are numbers; [None] for a wholly missing column
    modelled: "BlockSchema"  # of the columns that the sampler sees, where those are not the user's
    centre: list[float]  # after any logarithm, a value is modelled as (x - centre) / scale
    scale: list[float]
    profile_scale: list[float]  # robust sds in the user's units, where `scale` is of some logarithms
    logs: dict[str, Logarithm]
    transforms: dict[str, str]  # the same in words
    resolutions: dict[str, float]  # the rounding step over which training values are spread
    noise_seed: list[int]  # of that spreading
    ranges: dict[str, list[float]]  # the least and greatest training values, which bound a reported mean
    supports: dict[str, list[float]]  # the fields of a `Support`, onto which simulated cells are moved
    histograms: dict[str, dict[str, list[float]]]  # the `density` and `edges` that the report draws
    filler: list[float]  # in a user's block, a valid value for a missing cell, whose terms are then dropped
    trace_suffix: str  # ends the names of a learned prior's traces: "_2" in the second such block of a kind


class EffectsSchema(TypedDict):
    """The fixed effects. `levels` follows `columns`, and the other lists follow the coefficients."""

    columns: list[str]
    levels: list[list[Level] | None]  # None for a column with one slope; the first level is the reference
    names: list[str]
    centre: list[float]  # the design matrix holds (x - centre) / scale
    scale: list[float]


class NumberSchema(TypedDict):
    """A number with a main effect. Its term is (x - centre) / scale, once x is within the `bounds`."""

    name: str
    missing: float  # the share of its training cells
    bounds: list[float]
    centre: float
    sd: float  # 0 if it is constant
    scale: float


class LevelsSchema(TypedDict):
    """A column of levels with a main effect."""

    name: str
    missing: float
    levels: list[Level | None]
    counts: list[int]


class MainEffectsSchema(TypedDict):
    columns: list[str]  # the covariates that have main effects
    numbers: list[NumberSchema]  # what their blocks offer for them
    levels: list[LevelsSchema]
    least_rows: int  # that a level needs for a term of its own


class OutcomeSchema(TypedDict, total=False):
    """The model gives the first four keys, and the family any of the others."""

    columns: list[str]  # the outcome, then any trials, exposure or event, and last any area
    effects: EffectsSchema
    main_effects: MainEffectsSchema
    spatial: dict[str, list[Any]]  # the `areas`, and the `first` and `second` of each pair of neighbours
    filler: float  # a valid value that stands in for a missing one
    centre: float  # the user's y is centre + unit · y
    unit: float
    linear: bool  # whether η is on that scale too
    support: list[float]  # the fields of a `Support`, onto which simulated values are moved
    step: float  # where most values are tied, the typical distance between neighbouring ones
    levels: list[Level | None]  # by code; the first is the reference
    predictors: list[Level]  # the levels that have a linear predictor each, where the outcome is categorical
    typical: dict[str, float]  # a typical row's `trials` or `exposure`
    event_levels: list[Level | None]  # the event column's values for a censored time and for an event
    pivot: float  # the mean log time in `unit`s, weighted by time
    horizon: float  # the longest time in `unit`s, to which mean survival times are restricted


class ScreeningRecipe(TypedDict):
    """What is needed to repeat the choice on other rows."""

    blocks: list[str]  # as text, before they were divided
    screen: bool | str
    main_effects: bool  # whether they were chosen, and not given
    diagonal: bool  # whether a diagonal covariance was asked for
    bins: NotRequired[dict[str, Any] | None]  # the options of `Binned`, if the chosen continuous columns are binned


class Gain(TypedDict):
    """The log likelihood that a variable, or a pair of them, added in the boosting."""

    columns: list[str]
    gain: float
    active: NotRequired[bool]  # of a variable


class ScreeningSchema(TypedDict):
    """What the table from which the model was chosen said of the outcome."""

    kept: str  # "screened", or why all are active: feedback, off, few, unscreened, clustered, nothing or all
    found: bool | None  # whether anything bears on the outcome beyond chance; None if it could not be read
    variables: int  # how many were screened
    ranked: list[Gain]  # largest first
    pairs: list[Gain]  # each by its variables' first columns; half of its gain counts for either in `ranked`
    redundant: list[str]  # the columns passed over as functions of the active ones
    binned: NotRequired[list[str]]  # the active columns that would be Gaussian in a smaller table
    leaks: list[str]  # the columns that alone all but determine the outcome
    recipe: ScreeningRecipe


class Schema(TypedDict):
    """The whole model's."""

    rows: int  # how many are fitted
    blocks: list[BlockSchema]
    outcome: NotRequired[OutcomeSchema]
    screening: NotRequired[ScreeningSchema]
    missing: dict[str, int]  # every column that the model uses, with its number of missing cells
    units: NotRequired[dict[str, dict[str, Any]]]  # how each of those is read: see `Table.units`
    frequencies: NotRequired[list[int]]  # how many copies of each input row are fitted
    notes: list[str]  # sentences for the user on how the table was read
    trace_labels: dict[str, list[str]]  # a name for each entry of the traces that are not scalars
