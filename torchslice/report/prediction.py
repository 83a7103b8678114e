"""How well the outcome is predicted on held-out rows, in sentences and a table."""

import math
from dataclasses import dataclass

import pandas as pd

from torchslice.errors import some
from torchslice.model.binding import inactive_columns
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.held_out import scoring
from torchslice.posterior.held_out.scoring import BASE, EFFECTS, GROUPS, MODEL, RIDGE, HeldOut, NotHeldOut
from torchslice.posterior.profiles.outcome_values import Z
from torchslice.report.formatting import number, shorten

_CLEAR = 2.33
"""The z from which something is found. An outcome that is unrelated to the covariates passes once in a hundred."""
_AS_WELL = 0.9
"""A ridge regression with this share of the model's gain, or within chance of it, predicts about as well."""
_FEW_ROWS = 500
_SMALL_TRAINING = 0.5
_AS_PERCENT = ("accuracy", "deviance explained", "loss explained")


@dataclass(frozen=True)
class Performance:
    """What the held-out rows show, or the `reason` why there are none."""

    analysis: Analysis
    scores: HeldOut | None
    reason: str = ""

    @classmethod
    def of(cls, analysis: Analysis) -> "Performance":
        try:
            return cls(analysis, scoring.held_out(analysis))
        except NotHeldOut as reason:
            return cls(analysis, None, str(reason))

    @property
    def _held(self) -> HeldOut:
        assert self.scores
        return self.scores

    @property
    def _outcome(self) -> str:
        return shorten(self.analysis.schema["outcome"]["columns"][0], 60)

    @property
    def _reference(self) -> str:
        return EFFECTS if EFFECTS in self._held["scores"] else BASE

    def _gain(self, name: str) -> float:
        scores = self._held["scores"]
        return scores[name]["skill"][0] - scores[self._reference]["skill"][0]

    def _finds(self, name: str) -> bool:
        """Accuracy need not gain, since a rare class can be well predicted and never be the likeliest."""
        held = self._held
        gains = name in held["scores"] and (held["skill"] == "accuracy" or self._gain(name) > 0)
        return gains and held["evidence"][name] >= _CLEAR

    @property
    def found(self) -> bool | None:
        """Whether the covariates bear on the outcome. Held-out rows decide or else the screening, if either looked."""
        if self.scores:
            return self._finds(MODEL)
        screening = self.analysis.schema.get("screening")
        return screening["found"] if screening else None

    def _share(self, name: str, by_loss: bool) -> float | None:
        """The share of the model's gain over the reference that another predictor has."""
        if not (self.scores and self.found and name in self.scores["scores"]):
            return None
        if not by_loss:
            return self._gain(name) / self._gain(MODEL)
        own, reference = (self.scores["scores"][each]["excess"][0] for each in (name, self._reference))
        return 1 - own / reference if reference > 0 else None

    def _against_model(self, name: str) -> int:
        """1 if a predictor's loss is clearly above the model's, -1 if it is clearly below, and otherwise 0."""
        excess, error = self._held["scores"][name]["excess"]
        return int(excess > Z * error) - int(excess < -Z * error)

    @property
    def is_additive(self) -> bool | None:
        """Whether a ridge regression predicts about as well or better. None if there is nothing to compare."""
        if not (self.scores and self.found and RIDGE in self.scores["scores"]):
            return None
        return self._against_model(RIDGE) < 1 or (self._share(RIDGE, by_loss=True) or 0.0) >= _AS_WELL

    @property
    def reach(self) -> float:
        """The standard errors on each side of a 95% interval."""
        return Z if self.found else Z * scoring.null_inflation(self._held["folds"])

    def _skill(self, name: str, with_interval: bool = False) -> str:
        (value, error), kind = self._held["scores"][name]["skill"], self._held["skill"]
        text = ("{:z.1%}" if kind in _AS_PERCENT else "{:z.3f}").format
        if not (with_interval and error > 1e-9):
            return text(value)
        return f"{text(value)} ({text(value - self.reach * error)} to {text(min(value + self.reach * error, 1))})"

    def _label(self, name: str) -> str:
        assert self.analysis.model.outcome
        has_effects = EFFECTS in self._held["scores"]
        base = "base rate" if self.analysis.model.outcome.family_traits().link == "logit" else "no covariates"
        groups = "its groups and fixed effects" if has_effects else "its groups alone"
        labels = {MODEL: "this model", GROUPS: groups, RIDGE: "ridge regression", EFFECTS: "fixed effects alone"}
        return labels.get(name, base)

    def _figures(self) -> str:
        reference = self._label(self._reference)
        return (
            f"{self._held['skill']} {self._skill(MODEL, with_interval=True)}, "
            f"against {self._skill(self._reference)} from {'the ' * (reference != 'no covariates')}{reference}"
        )

    def _nothing(self) -> list[str]:
        held, beyond = self._held, " beyond the fixed effects" * (self._reference == EFFECTS)
        how = "clearly better than" if held["evidence"][MODEL] > 1 and self._gain(MODEL) > 0 else "better than"
        lines = [
            f"Nothing was found: on held-out rows, the covariates do not predict {self._outcome}{beyond} {how} chance. "
            f"The model has {self._figures()}."
        ]
        if self._finds(RIDGE):
            lines.append(f"A ridge regression does find something, with {held['skill']} {self._skill(RIDGE)}.")
        elif (screening := self.analysis.schema.get("screening")) and screening["found"] and screening["ranked"]:
            names = some([entry["columns"][0] for entry in screening["ranked"]], 3)
            lines.append(f"Screening picked {names} in-sample, which the held-out rows do not confirm.")
        return lines + [f"With {held['rows']:,} rows, a modest effect could be missed."] * (held["rows"] < _FEW_ROWS)

    def _on_ridge(self) -> list[str]:
        if RIDGE not in self._held["scores"]:
            return []
        figure, standing = f"{self._held['skill']} {self._skill(RIDGE)}", self._against_model(RIDGE)
        if standing < 0:
            advice = " Main effects may close the gap: main_effects=True (--main-effects true)."
            lacks = "main_effects" not in self.analysis.schema["outcome"]
            return [f"A plain ridge regression does better, with {figure}.{advice * lacks}"]
        if self.is_additive:
            return [f"A plain ridge regression does {'nearly' if standing else 'about'} as well, with {figure}."]
        return [f"A plain ridge regression does worse, with {figure}, so the risk is not just a sum of linear effects."]

    def sentences(self) -> list[str]:
        if not self.scores:
            unscored = f"No rows were held out, because {self.reason}, so every figure here is in-sample."
            nothing = f"Nothing was found: screening saw no covariate that bears on {self._outcome}."
            return [nothing] * (self.found is False) + [unscored]
        if not self.found:
            return self._nothing()
        lines = [f"On held-out rows, the model predicts {self._outcome} with {self._figures()}."]
        if self._held["loss"] and self._against_model(self._reference) < 0:
            lines.append(
                f"It ranks the rows, but its values are off: by {self._held['loss']} it is the worse of the two."
            )
        return lines + self._on_ridge()

    def on_groups(self, noun: str) -> str:
        """How much of the risk the groups hold on held-out rows, or nothing if that is not known."""
        coarse = bool(self.scores and self.scores["skill"] == "accuracy")
        if (share := self._share(GROUPS, by_loss=coarse)) is None:
            return ""
        amount = "none" if share < 0.005 else "all" if share > 0.995 else f"{share:.0%}"
        measure = f"{self._held['loss']}, with accuracy" if coarse else f"{self._held['skill']}, with"
        return (
            f"On held-out rows the {noun}s keep {amount} of the model's gain in {measure} "
            f"{self._skill(GROUPS)} against {self._skill(MODEL)}."
        )

    def table(self) -> pd.DataFrame | None:
        if not (held := self.scores):
            return None
        scores = held["scores"]
        columns = {
            "predictor": [self._label(name) for name in scores],
            held["skill"]: [self._skill(name, with_interval=True) for name in scores],
        }
        if held["loss"]:
            columns[held["loss"]] = [number(score["loss"][0]) for score in scores.values()]
        largest = max(abs(score["excess"][0]) + Z * score["excess"][1] for score in scores.values())
        text = f"{{:z,.{max(2 - math.floor(math.log10(largest or 1)), 0)}f}}".format
        excesses = (score["excess"] for score in scores.values())
        columns["loss above the model's" if held["loss"] else "below the model's"] = [
            f"{text(mean)} ({text(mean - self.reach * error)} to {text(mean + self.reach * error)})" * bool(error)
            for mean, error in excesses
        ]
        return pd.DataFrame(columns)

    def method(self) -> str:
        if not (held := self.scores):
            return ""
        schema, folds = self.analysis.schema, held["folds"]
        repeats = "the screening, the clustering and the grouping" if "screening" in schema else "the clustering"
        how = "from a short second fit" if folds == 1 else f"in {folds} folds, each from a short second fit"
        text = f"{held['rows']:,} rows were held out {how} to {held['training']:,} others, which repeated {repeats}."
        text += " Intervals are 95%."
        if held["training"] < _SMALL_TRAINING * schema["rows"]:
            text += f" The run itself has all {schema['rows']:,} rows, and should do somewhat better."
        if "screening" not in schema and inactive_columns(self.analysis.model, schema):
            text += " The active columns were taken as given. If this outcome chose them, the figures are too good."
        if "spatial" in schema["outcome"]:
            text += " Only the model has the areas' effects, so some of its gain may be theirs."
        return text + " These figures are not weighted." * (self.analysis.options.weights is not None)
