"""Each cluster's risk beside what its rows show and its covariates predict, and a note where those differ."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from torchslice.errors import some
from torchslice.outcomes.traits import Traits
from torchslice.posterior.analysis import Analysis
from torchslice.report.formatting import intervals, number, percent, risk_title
from torchslice.schema import OutcomeSchema

MIN_RATIO = 1.5
"""Two values differ much if their odds, or for a positive outcome they themselves, are this many times apart. An
epidemiologist would report an effect of that size as a finding."""
MIN_DIFFERENCE, MIN_LEVEL_DIFFERENCE = 0.01, 0.05
"""Two probabilities must also be this far apart, since the odds of a very rare outcome are mostly noise. The second
is for a categorical outcome, one of whose many levels would otherwise always pass."""
MIN_STANDARD_DIFFERENCE = 0.25
"""For an outcome of either sign, the difference in its standard deviations. That is about an odds ratio of 1.5."""
MAX_INTERVAL_RATIO = 100
"""A positive outcome whose interval spans a greater factor is extrapolated from the prior, and is not compared."""
_MIN_ROWS, _MIN_SHARE = 20, 0.05
"""A cluster with fewer rows, and a smaller share of them, gets no note: nobody would quote its risk."""
_MAX_LEVELS = 5
"""Of a categorical outcome's levels, only a cluster's likeliest so many are written out."""
_MOST_OUTCOMES = 0.95
"""If a smaller share of some cluster's rows has an outcome, the table counts them."""
_MAX_EXAMPLES, _MAX_NAMED = 3, 10
UNKNOWN = "-"


@dataclass(frozen=True)
class Risks:
    """The risks of the clusters that are shown."""

    lines: pd.DataFrame
    """The `risk` rows of the profiles with `vague` and, where the run knows its rows, `fitted`, `predicted`
    and `gap`.

    The gap is the distance from fitted to predicted, scaled so that they differ much from 1 on. A cluster with no
    observed outcome has NaN as its risk.
    """
    quantity: str
    title: str
    adjustments: list[str]
    """What a risk holds at a reference value, while fitted and predicted values take each row's own."""
    has_exposure: bool
    feedback: bool
    """Whether a row's own outcome helped to place it."""
    chosen_by_outcomes: bool = False
    """Whether rows were placed by their covariates, under a rule that was fitted to these outcomes."""

    @property
    def by_level(self) -> bool:
        return bool(self.lines.cluster.duplicated().any())

    @property
    def knows_rows(self) -> bool:
        return bool(self.lines.cells.notna().any())

    def _value(self, value: float) -> str:
        if np.isnan(value):
            return UNKNOWN
        if self.quantity == "probability":
            return percent(value)
        return number(value, 0.0 if self.has_exposure or self.lines.vague.any() else self.lines["mean"].std())

    @property
    def compared(self) -> str:
        """What the fitted and predicted values are."""
        return "expected count" if self.has_exposure else self.quantity

    def columns(self) -> dict[str, pd.Series]:
        """The texts of a table's columns, by cluster. `fitted` is left out where it would repeat the risk."""
        names = ["fitted"] * bool(self.adjustments) + ["predicted"] if "predicted" in self.lines else []
        names = names[1:] if self.chosen_by_outcomes else names
        lines = self.lines.set_index("cluster")
        texts = {}
        if (lines.cells < _MOST_OUTCOMES * lines["size"]).any():
            texts["outcomes"] = lines.cells.groupby(level=0).first().map("{:,.0f}".format)
        for name in ["observed"] * self.knows_rows + ["mean", *names]:
            if self.by_level:
                texts[self.quantity if name == "mean" else name] = _by_level(lines, name)
            elif name == "mean":
                risks = intervals(lines, as_percent=self.quantity == "probability")
                title = f"{self.quantity.replace('survival ', '')} (95% interval)"
                texts[title] = pd.Series(risks, lines.index).where(lines["mean"].notna(), UNKNOWN)
            else:
                texts[name] = lines[name].map(self._value)
        return texts

    @property
    def ends(self) -> list[int]:
        """The sizeable clusters of the lowest and the highest risk, if there are two such."""
        lines = self.lines[self.lines["mean"].notna() & ~self.lines.vague & (self.lines["size"] >= _MIN_ROWS)]
        return [] if len(lines) < 2 or self.by_level else list(lines.sort_values("mean").cluster.iloc[[0, -1]])

    def span(self, noun: str) -> str:
        """A sentence on the `ends`, or nothing."""
        lines = self.lines.set_index("cluster")
        ends = [f"{self._value(lines['mean'][at])} in {noun} {at} ({lines['size'][at]:,} rows)" for at in self.ends]
        return f"The {'adjusted ' * bool(self.adjusted_for)}{self.title} runs from {' to '.join(ends)}." * bool(ends)

    def _on_observed(self, noun: str) -> str:
        """What the observed value is, and why it can lie outside the model's interval."""
        plain = "Kaplan-Meier" if "survival" in self.quantity else "plain"
        text = f"Observed is the {plain} value among the {noun}'s rows{', not adjusted' * bool(self.adjusted_for)}. "
        if "survival" in self.quantity and (self.lines.observed.isna() & (self.lines.cells > 0)).any():
            text += "It is left out where too many outlive the follow-up. "
        if self.feedback:
            text += f"The outcome helped to place the rows, so that value can overstate how the {noun}s differ. "
        if self.chosen_by_outcomes:
            return text + f"It is in-sample, and overstates how the {noun}s differ, since they were fitted to it. "
        lines = self.lines[self.lines.cells >= _MIN_ROWS]
        # No interval reaches 0% or 100%, so a gap that one more or one fewer event would close is none.
        slack = 1 / lines.cells if self.quantity == "probability" else lines.lower.abs() * (lines.observed == 0)
        below, above = lines.observed < lines.lower - slack, lines.observed > lines.upper + slack
        outside = lines.cluster[below | above].unique()
        if self.adjusted_for or not len(outside):
            return text
        return text + (
            f"In {noun}{'s' * (len(outside) > 1)} {some(list(map(str, outside)), _MAX_NAMED)} it lies outside the "
            "interval, which is the model's, and does not rest on these rows alone. "
        )

    @property
    def adjusted_for(self) -> list[str]:
        """What a risk is adjusted for, and the observed value is not."""
        return [name for name in self.adjustments if name != "exposures"]

    def legend(self, noun: str) -> str:
        """What the columns mean."""
        title = self.title + " per unit of exposure" * self.has_exposure
        effects = " and ".join(self.adjusted_for)
        text = f"The {title} is at the means of the {effects}. " if effects else f"The table gives the {title}. "
        if self.knows_rows:
            text += self._on_observed(noun)
        if self.lines.vague.any():
            text += f"Where an interval spans over a factor of {MAX_INTERVAL_RATIO}, the data say little about it. "
        if "predicted" not in self.lines:
            return text + "Predicted values need the run's table, which is gone or has changed."
        if self.chosen_by_outcomes:
            own = f"Predicted is the {self.compared} at the rows' own {' and '.join(self.adjustments)}."
            return (text + own * bool(self.adjustments)).strip()
        if not self.adjustments:
            return text + f"Predicted is what the covariates alone give, averaged over the {noun}'s rows."
        return text + (
            f"Fitted is the {self.compared} for the {noun}'s rows at their "
            f"own {' and '.join(self.adjustments)}. Predicted is the same without knowing their outcomes."
        )

    @property
    def misleading(self) -> pd.DataFrame:
        """The line of each cluster whose risk differs much from the predicted one, the furthest first."""
        if not self.feedback or "gap" not in self.lines:
            return self.lines[:0]
        lines = self.lines[self.lines.gap >= 1]
        return lines.iloc[np.argsort(-(lines.fitted - lines.predicted).abs().to_numpy())].drop_duplicates("cluster")

    def note(self, noun: str) -> str:
        """Plain words on the clusters that the outcome itself has shaped, or nothing."""
        lines = self.misleading
        if lines.empty:
            return ""
        own = "fitted" if self.adjustments else "mean"
        examples = [
            f"{self._value(line[own])} against {self._value(line.predicted)}"
            + f" for {line.level}" * self.by_level
            + f" in {noun} {line.cluster}" * (len(lines) > 1)
            for _, line in lines.head(_MAX_EXAMPLES).iterrows()
        ]
        names = some([str(cluster) for cluster in sorted(lines.cluster)], _MAX_NAMED)
        which, whose = (f"{noun} {names}", "its") if len(lines) == 1 else (f"{noun}s {names}", "their")
        return (
            f"The outcome helped to form {which}, so {whose} {self.compared} differs much from what the covariates "
            f"alone predict: {', '.join(examples)}. For anyone with such covariates, quote the predicted value. "
            "To form the clusters without the outcome, fit with feedback=False (--no-feedback)."
        )


def _by_level(lines: pd.DataFrame, name: str) -> pd.Series:
    """By cluster, the column `name` at the likeliest levels of a categorical outcome."""
    likeliest = lines.observed.fillna(lines["mean"]).groupby(level=0).rank(method="first", ascending=False)
    shown = lines[(likeliest <= _MAX_LEVELS) & lines[name].notna()]
    shares = [f"{level} {value:.0%}" for level, value in zip(shown.level, shown[name], strict=True)]
    texts = pd.Series(shares, shown.index, dtype=object)
    return texts.groupby(level=0).agg(", ".join).reindex(lines.index.unique(), fill_value=UNKNOWN)


def _gaps(fitted: pd.Series, predicted: pd.Series, traits: Traits, described: OutcomeSchema) -> pd.Series:
    difference = (fitted - predicted).abs()
    if described.get("linear"):
        return difference / (MIN_STANDARD_DIFFERENCE * described["unit"])
    if traits.risk_name == "probability":
        least = MIN_LEVEL_DIFFERENCE if traits.per_level else MIN_DIFFERENCE
        odds = (fitted * (1 - predicted)) / (predicted * (1 - fitted))
        return (np.abs(np.log(odds.clip(1e-12, 1e12))) / np.log(MIN_RATIO)).clip(upper=difference / least)
    if (fitted > 0).all() and (predicted > 0).all():
        return np.abs(np.log(fitted / predicted)) / np.log(MIN_RATIO)
    return difference / MIN_STANDARD_DIFFERENCE  # a family of the user's own, whose priors suppose a scale of 1


def risks_of(analysis: Analysis, partition: Tensor, profiles: pd.DataFrame, by_risk: bool = False) -> Risks | None:
    """For the clusters in `profiles`, of a partition that is numbered from 0. None if the model has no outcome.

    Rows that are grouped `by_risk` were placed by their covariates alone.
    """
    if (family := analysis.model.outcome) is None:
        return None
    described, traits = analysis.schema["outcome"], family.family_traits()
    quantity = traits.risk_name
    lines = profiles[profiles.kind == "risk"].reset_index(drop=True)
    positive = quantity != "probability" and not described.get("linear")

    def vague(rows: pd.DataFrame) -> np.ndarray:
        return positive & ((rows.lower > 0) & (rows.upper > MAX_INTERVAL_RATIO * rows.lower)).to_numpy()

    lines["vague"] = vague(lines)
    if rows := analysis.rows.risks:
        predicted = profiles[profiles.kind == "predicted_risk"]
        clusters = partition.new_tensor(lines.cluster.unique())
        risks = rows.fitted.new_tensor(lines["mean"].to_numpy()).view(len(clusters), -1)
        lines["fitted"] = rows.fitted_risks(partition, analysis.rows.weights, clusters, risks).numpy().ravel()
        lines["predicted"] = predicted["mean"].to_numpy()
        compared = (lines["size"] >= min(_MIN_ROWS, _MIN_SHARE * len(partition))) & ~lines.vague & ~vague(predicted)
        lines["gap"] = _gaps(lines.fitted, lines.predicted, traits, described).where(compared, 0.0)
    lines.loc[lines.cells == 0, lines.columns.intersection(["mean", "lower", "upper", "fitted", "gap"])] = np.nan
    has_exposure = getattr(family, "exposure", None) is not None
    present = {
        "fixed effects": bool(family.fixed_effects),
        "areas' effects": family.spatial is not None,
        "exposures": has_exposure,
    }
    adjustments = [name for name, there in present.items() if there]
    title = risk_title(analysis.model, analysis.schema)
    return Risks(lines, quantity, title, adjustments, has_exposure, family.feedback and not by_risk, by_risk)
