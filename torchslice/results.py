"""`Posterior`, the result of a fit as users see it."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchslice.compat.pickles import stored_fields, upgraded_rows
from torchslice.data.sources import Data
from torchslice.errors import InputError, fills_docstrings, whole_number
from torchslice.mixture.module import Mixture
from torchslice.model.model import Model
from torchslice.options import Options
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics.convergence import summarise
from torchslice.posterior.diagnostics.export import to_datatree
from torchslice.posterior.draws import Draws, History
from torchslice.posterior.fitted_rows import RowSource
from torchslice.posterior.held_out import scoring
from torchslice.posterior.input_rows import InputRows
from torchslice.posterior.prediction import assignment, imputation, predicting
from torchslice.posterior.profiles import outcome_terms
from torchslice.posterior.profiles.main_effects import main_effects
from torchslice.report.notebook import posterior_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIT = """\
>>> import torchslice as ts
>>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1]}
>>> posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10)"""
_FIT_WITH_OUTCOME = """\
>>> import torchslice as ts
>>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1], "y": [0, 0, 0, 1, 1, 1]}
>>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y"))
>>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)"""
_PARTITION = """partition: A whole number for each fitted row, as a list, an array or a tensor on any device.
    The default is `partition()`."""


@fills_docstrings(fit=_FIT, fit_with_outcome=_FIT_WITH_OUTCOME, partition=_PARTITION)
class Posterior:
    """The draws of all chains, as `fit`, `load` and `resume` return them.

    Results are tensors on the CPU unless stated. Intervals are equal-tailed, and are extended in the rare
    case that they would not reach their own mean. Traces hold every draw, and all else uses the kept draws.
    New rows are scored on the run's device, if this machine has it.

    Under `frequencies`, `[rows]` means every row of the table as it was given, while sizes and shares count
    the copies. A row's cluster is the commonest among its copies, and -1 if none of them was fitted.

    Args:
        analysis: The package's own record of a run. A program never makes a `Posterior` itself.

    Example:
        <fit>
        >>> posterior
        <Posterior: 2 chains of 10 draws, 6 rows>
    """

    model: Model
    """The model that was fitted."""
    trace: dict[str, Tensor]
    """Each traced quantity by name, `[chains, draws, ...]`, for every draw.

    - `clusters` counts the occupied clusters.
    - `log_likelihood` is Σᵢ log Σₖ wₖ f(i|k) over those, in the data's units, with missing cells integrated out. The
      weights w are those that the labels were drawn with, scaled to sum to one.
    - `log_partition_posterior` is log p(partition) + log p(data | partition). Cluster parameters are integrated out, θ
      by Laplace's method. A random α is held at 1, and a random discount at its prior mean. It rates one partition and
      not the many like it, so where clusters overlap it is highest for too few. Missing cells under a full covariance
      make it noisy. `PoissonKingman` and `StickBreaking` have none.
    - The process may add `alpha`, `discount` and `total_mass`, and selection adds `relevance`.
    - The outcome may add `beta`, `scale`, `dispersion`, `shape`, `mean_shape`, `extra_scale`, `spatial_precision`,
      `theta_scale` and `main_effect_scale`. Under a categorical outcome `beta` ends in `[effects, levels - 1]`.
    - A learned categorical prior adds `dirichlet_concentration`, the geometric mean of its concentrations. Below 1,
      most clusters keep to a few levels. A learned Gaussian one adds `gaussian_df`, `gaussian_kappa` and
      `gaussian_width`, a typical cluster's sd as a share of its column's. A second block of a kind adds `_2`.
    """
    acceptance: dict[str, float]
    """The acceptance rate of each move that was tried after warm-up, in any discarded draws too."""

    def __init__(self, analysis: Analysis) -> None:
        self.model, self.trace, self.acceptance = analysis.model, analysis.trace, analysis.acceptance
        self._analysis = analysis

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the draws and what the results took from the table, but not the table."""
        analysis = self._analysis
        public = {name: value for name, value in vars(self).items() if name not in ("_analysis", "labels")}
        public |= {"_rows": analysis.stored_rows(), "_history": vars(analysis.history)}
        public |= {"_options": dict(vars(analysis.options)), "_draws": analysis.draws.as_plain()}
        return public | {"_schema": analysis.schema, "_folder": analysis.folder}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if not name.startswith("_")})
        source, history = RowSource(stored=upgraded_rows(state.get("_rows", {}))), History(**state.get("_history", {}))
        options, draws = Options(**stored_fields(state["_options"])), Draws(**stored_fields(state["_draws"]))
        self._analysis = Analysis(self.model, state["_schema"], options, draws, state["_folder"], source, history)

    @property
    def _input(self) -> InputRows:
        return InputRows(self._analysis)

    def __repr__(self) -> str:
        chains, draws = self.trace["clusters"].shape
        return f"<Posterior: {chains} chains of {draws:,} draws, {self._analysis.schema['rows']:,} rows>"

    def _repr_html_(self) -> str:
        """The verdict and what was found, for a notebook."""
        return posterior_html(self._analysis)

    @cached_property
    def labels(self) -> Tensor:
        """Each row's cluster in each kept draw. A cluster's number means nothing from one draw to the next.

        Returns:
            An int32 tensor `[chains, kept, rows]`.

        Example:
            <fit>
            >>> posterior.labels.shape
            torch.Size([2, 10, 6])
        """
        return self._input.labels(self._analysis.draws.labels()).int()

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise every scalar that was traced, such as the number of clusters, α and each β.

        R-hat and the effective sample sizes are those of Vehtari et al. (2021).

        Args:
            level: The probability that each interval holds.

        Returns:
            A DataFrame with a row for each scalar, and the columns `mean`, `sd`, `lower`, `upper`,
            `ess_bulk`, `ess_tail` and `r_hat`. A constant, such as a fixed α, has NaN as its ESS.

        Example:
            <fit>
            >>> list(posterior.summary().index[:2])
            ['clusters', 'log_likelihood']
        """
        analysis = self._analysis
        return analysis.summary.copy() if level == 0.95 else summarise(analysis.scalars, level)

    @property
    def converged(self) -> bool:
        """Whether the run passes every check of convergence.

        Returns:
            True if every R-hat is at most 1.05, every bulk ESS is at least 100, and the chains'
            partitions agree, over the whole table and within each sizeable cluster.

        Example:
            <fit>
            >>> posterior.converged  # 20 draws are too few
            False
        """
        return self._analysis.converged

    @property
    def settled(self) -> bool:
        """Whether the answers that the results lead with are settled, as they often are long before `converged`.

        Returns:
            True if R-hat is at most 1.05 and the ESS at least 100 for the members, share and risk of each sizeable
            group of `groups()`, for each fixed effect, and for the predictions. It is False if the outcome's draws
            cannot be trusted, as when its scale has collapsed.

        Example:
            <fit>
            >>> posterior.settled  # 20 draws are too few
            False
        """
        return self._analysis.settled

    @property
    def ending(self) -> str | None:
        """Why a run under `until_settled` or `until_converged` stopped.

        Returns:
            `"settled"` or `"converged"` if it reached its goal, and `"time"` or `"memory"` if it met a limit. Where
            more draws would not help, it is `"modes"` if the chains stay apart, `"keep"` if too few draws are kept,
            and `"outcome"` if the outcome's draws cannot be trusted, as when its scale has collapsed. It is None
            for a run of a set length, and for one that was interrupted.

        Example:
            <fit>
            >>> posterior.ending is None
            True
        """
        return self._analysis.history.ending

    def diagnostics(self, partition: Any = None) -> pd.DataFrame:
        """Say which answers are settled, and how much each would change in a run with another seed.

        Many answers can be settled in a run that has not converged. The error uses the spread between the
        chains, so chains that are stuck apart show as error. It cannot show what every chain has missed.

        The predictions and densities are those of up to 200 rows that are simulated from the posterior, so rows unlike
        the table can have larger errors. A cluster gets the worse of two parts: which rows it holds, and its share and
        profile. Where an answer has many numbers, `error` is their root mean square, and a few of them can be much
        worse. Survey weights and predicted risks are not judged. The ESS of these answers cannot exceed the number of
        kept draws, so a small `keep` leaves them unsettled.

        Args:
            <partition>

        Returns:
            A DataFrame with a row for each row of `summary()`, for `predictions` and `log_density`, and for
            `cluster[k]` and `risk[k]` of each cluster with at least 10 rows and 0.5% of the table. A model
            with no outcome has no predictions or risks, and a spatial term adds `area_effects`.
            The columns are `r_hat`, `ess`, `error`, which is the Monte Carlo standard error as a share of the
            posterior sd, and `settled`, which is True if R-hat is at most 1.05 and the ESS at least 100.
            Where the draws are too few to tell, the numbers are NaN. So is the ESS of a constant.

        Example:
            <fit>
            >>> bool(posterior.diagnostics().settled["log_density"])  # 20 draws are too few
            False
        """
        return self._analysis.diagnostics(self._input.read_partition(partition))

    def partition(self, method: str = "vi", *, clusters: int | None = None) -> Tensor:
        """Sum up the draws in one clustering of the rows.

        `"vi"` and `"binder"` search locally, from the best draws and from one cluster, and form no n × n matrix.
        `"binder"` is the slower where clusters overlap. `"pam"` takes as many medoids as give the widest silhouette,
        among at most 1,500 rows. `"map"` averages a noisy trace over the visits to each partition. On a large table no
        partition is visited twice, so prefer `"vi"` there.

        With `clusters`, the result is `groups()` if those are so many, all substantial, and no outcome has feedback.
        Otherwise clusters are joined by their parameters, always the pair that loses the least log likelihood. A
        substantial group has at least 5 rows and a tenth of an equal share, and smaller ones go to the nearest. A
        cluster stays whole, unless it is a catch-all of doubtful rows, which is first divided as a typical draw divides
        it. If the partition has too few substantial clusters but a tenth of the draws have enough, the best of those
        draws is joined in its place.

        Args:
            method: `"vi"` minimises the expected variation of information (Wade and Ghahramani 2018).
                `"binder"` minimises Binder's loss, and keeps more small clusters. `"pam"` finds medoids
                of the similarity matrix. `"map"` is the kept draw of highest posterior probability.
            clusters: The exact number of clusters wanted. The method's own clusters are then joined, the
                most alike first, into so many substantial groups. If the posterior holds fewer, the
                result is the partition into that many with the least expected loss. Under `frequencies`
                these are clusters of the copies, and one that is no row's commonest does not show.

        Returns:
            An int64 tensor `[rows]`. Clusters are numbered from 0, the largest first.

        Example:
            <fit>
            >>> posterior.partition(clusters=2).tolist()
            [0, 0, 0, 1, 1, 1]
        """
        return self._input.labels(self._analysis.partition(method, clusters=clusters))

    def groups(self, count: int | None = None) -> Tensor:
        """Give the few groups that the printed result and the report lead with.

        With an outcome, they are at most eight groups that differ in predicted risk and in profile, or one if no
        difference in risk is found. A row's covariates alone choose its group, and `assign` places new rows by the
        same rule. These groups can cut across the clusters. Without an outcome, or under `feedback=False`, they are
        clusters that have been joined.

        A run folder and a pickle hold their groups, and need no table to give them. If the table is gone before they
        are found, or a block is your own, only the draws say which clusters touch, and a `count` gives
        `partition(clusters=count)`. The profiles of groups by risk are those of their own rows, with sampling
        intervals.

        Args:
            count: The number of groups. By default it is the run's own `groups`, or else is chosen.

        Returns:
            An int64 tensor `[rows]`, which `profiles`, `assign` and the other methods take as a partition.
            Groups are numbered from 0, the largest first.

        Example:
            <fit>
            >>> posterior.groups(2).tolist()
            [0, 0, 0, 1, 1, 1]
        """
        return self._input.labels(self._analysis.group_labels(count))

    def certainty(self, partition: Any = None) -> Tensor:
        """Say how sure each row's cluster is.

        A row's companions in a draw are the other rows of its sampled cluster. Its certainty is the
        share of draws in which more of them lie in its own cluster of `partition` than in any other.
        A draw that leaves the row alone counts only if `partition` leaves it alone too.
        For `groups()` that are formed by risk, it is the probability that `assign` gives to the row's own group.

        Args:
            <partition>

        Returns:
            A tensor `[rows]` of probabilities.

        Example:
            <fit>
            >>> posterior.certainty([0, 0, 0, 1, 1, 1]).shape
            torch.Size([6])
        """
        return self._input.certainty(partition)

    def similarity(self, rows: Any = None) -> Tensor:
        """Give the probability that each two rows share a cluster.

        Args:
            rows: The rows to compare, as indices, a slice or a mask, on any device. The default is all
                rows, which is refused if the matrix would fill over a quarter of the memory.

        Returns:
            A float32 tensor `[rows, rows]`.

        Example:
            <fit>
            >>> posterior.similarity([0, 5]).diagonal().tolist()
            [1.0, 1.0]
        """
        return self._input.similarity(rows)

    def profiles(self, partition: Any = None, *, level: float = 0.95, weights: Any = None) -> pd.DataFrame:
        """Describe each cluster by its share of the population, its risk and its covariates.

        In each draw, a cluster's value is the average over its rows of the value of whichever sampled
        cluster holds them (Molitor et al. 2010). Risks are averaged as in `predict`, at the means of
        the fixed effects and an exposure of 1. A predicted risk is the mean of `predict` over the
        cluster's rows, so it is at their own fixed effects and exposures, and ignores their outcomes.
        A quantile, and the median of a survival time, are those of the mixture of the sampled clusters.

        The `observed` risk is not adjusted for fixed effects or areas. It is the share of events, successes over
        trials, counts over exposure, the mean or the quantile. For a survival time it is the area under the
        Kaplan-Meier curve, or its median. The area is NaN for an unrestricted mean if over a tenth survive to the last
        time and some are censored. The rows were placed by these very values, so `observed` tends to overstate how the
        populations behind the clusters differ.

        Survey weights change how the rows are averaged, and not the draws. Only their ratios matter, and a cluster
        whose weights are all 0 is left out. A Series is aligned by its index if a DataFrame was fitted and each label
        is found once, and is otherwise read in order. A loaded run needs the table's file for a column's name. Risks
        stay at the sample's means of the fixed effects. Groups by risk are formed with the run's own weights, and no
        other method is weighted.

        Args:
            <partition>
            level: The probability that each interval holds.
            weights: Survey weights: the name of a column of the fitted table, or an array, a tensor or a
                Series with a number for each of its rows. Each row then counts as that many rows in every
                average, but the draws and `size` stay as they are. The default is the run's own `weights`,
                if it has any, and False leaves those out.

        Returns:
            A DataFrame with a row for each cluster and quantity. Its columns are `cluster`, `size`, `kind`
            (`share`, `risk`, `predicted_risk`, `median`, `shape` or `covariate`), `column`, `level`, `mean`,
            `lower`, `upper`, `overall`, which is the average over all rows, `observed`, which is the plain value
            among the cluster's own rows, and `cells`, the number of observed cells behind it. Where clusters
            overlap, `mean` lies nearer to `overall` than `observed` does, and where `cells` is 0 it says nothing of
            those rows. If the table is gone, the last two are NaN except for the run's own partition and groups.

        Example:
            <fit_with_outcome>
            >>> posterior.profiles([0, 0, 0, 1, 1, 1]).query("cluster == 0").kind.tolist()
            ['share', 'risk', 'predicted_risk', 'covariate']
        """
        partition, weights = self._input.read_partition(partition), self._input.read_weights(weights)
        return self._analysis.profiles(partition, level=level, weights=weights)

    def main_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the outcome's main effects, on the scale of the linear predictor and in the columns' own units.

        A number has a slope for one unit. A level is set against the column's first, as in `job=mine`. Where
        cells were missing, `bmi is missing` sets such a row against one at the column's mean. Each is the
        effect beyond what the clusters explain.

        Args:
            level: The probability that each interval holds.

        Returns:
            A DataFrame indexed by effect, with the columns `mean`, `sd`, `lower`, `upper`, `above_zero`,
            which is the probability that the effect is positive, and `per_sd`, which is the mean for one sd of
            the column or of the level's indicator. `column` and `level` name the effect. A categorical outcome
            has a line for each `outcome_level` but the first.

        Example:
            >>> import torchslice as ts
            >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "job": ["farm", "mine", "farm", "mine"], "y": [1, 0, 8, 9]}
            >>> outcome = ts.outcomes.Poisson("y", theta="learned", main_effects=True)
            >>> model = ts.Model(ts.Gaussian("x"), ts.Categorical("job"), outcome=outcome)
            >>> list(ts.fit(model, data, chains=2, warmup=5, draws=10).main_effects().index)
            ['x', 'job=mine']
        """
        analysis = self._analysis
        return main_effects(analysis.draws.snapshots(), analysis.model.outcome, analysis.schema, level)

    def held_out(self) -> pd.DataFrame:
        """Say how well the outcome is predicted on rows that were held out.

        A short second fit, to three quarters of at most 16,000 rows, repeats any screening and is scored on the rest.
        A small table is cross-validated. The fit is made when first needed, and a run folder stores its scores.

        - Rows are put in four folds by a hash of their content. Folds are held out in turn until 1,000 rows and 100
          events are scored. The fit has two chains of 42 sweeps. It is skipped under 40 rows, and for a spelled-out
          model whose run has under 84 sweeps.
        - Duplicates that chance cannot explain lie in one fold. Copies under `frequencies` count as different people,
          and so do several rows of one person, which flatters the figures. So does a model that spells out what
          screening chose, as a run's `config.yaml` does. Survey weights are ignored.
        - Errors allow for which rows were scored, and not for which were fitted.
        - A binary outcome is measured by AUC and a categorical one by accuracy, each with log loss. Binomial outcomes
          and counts have the deviance explained, a quantile the pinball loss explained, a survival time Harrell's C,
          and any other R².

        Returns:
            A DataFrame with the columns `predictor`, `measure`, `value`, its standard error `se`, and the `rows` held
            out. The predictors are the `model`, its `groups` alone, a `ridge` regression, any `fixed effects` alone,
            and the `base rate`. The measures suit the family, and `excess loss` is paired with the model's.

        Raises:
            InputError: If there are no scores, as with few rows or `held_out=False`. Its message says why.

        Example:
            >>> import torchslice as ts
            >>> data = {"x": [i % 2 * 5 + i / 99 for i in range(60)], "y": [i % 2 for i in range(60)]}
            >>> posterior = ts.fit(ts.Model.infer(data, outcome="y"), data, chains=2, warmup=5, draws=10)
            >>> posterior.held_out().to_numpy()[0, :3].tolist()
            ['model', 'AUC', 1.0]
        """
        try:
            return scoring.as_frame(scoring.held_out(self._analysis))
        except scoring.NotHeldOut as reason:
            raise InputError(f"No rows were held out, because {reason}.") from None

    def area_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give each area's effect under a spatial term, on the scale of the linear predictor.

        Under the log link, the exponential of an effect is the area's rate relative to that of its
        connected part of the map, beyond what the clusters and the fixed effects explain.

        Args:
            level: The probability that each interval holds.

        Returns:
            A DataFrame indexed by area, with the columns `mean`, `sd`, `lower`, `upper`, and `above_zero`,
            which is the probability that the effect is positive. It includes any areas that have no rows.

        Example:
            >>> import torchslice as ts
            >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 8, 9], "ward": ["a", "b", "c", "c"]}
            >>> outcome = ts.outcomes.Poisson("y", spatial=ts.CAR("ward", [("a", "b"), ("b", "c")]))
            >>> posterior = ts.fit(ts.Model(ts.Gaussian("x"), outcome=outcome), data, chains=2, warmup=5, draws=10)
            >>> list(posterior.area_effects().index)
            ['a', 'b', 'c']
        """
        return outcome_terms.area_effects(self._analysis.draws.snapshots(), self._analysis.schema, level)

    def assign(self, data: Data, partition: Any = None) -> Tensor:
        """Give the probability that each new row belongs to each cluster, from its covariates alone.

        In draw d, let sampled cluster k have the weight w[d,k] and the covariate density f(x | d,k), and
        let s[d,k,c] be the share of its rows that `partition` puts in cluster c. Then

            P(c | x) = Σ w[d,k] f(x | d,k) s[d,k,c] / Σ w[d,k] f(x | d,k),

        with both sums over all d and k. This is the posterior probability that a fitted row, picked at
        random from the cluster that the new row joins, lies in c. The mass of a new cluster is left out
        of both sums, so the probability is conditional on the row joining some fitted rows. A row that
        is unlike them all is still placed: `log_density` finds such rows. A fit of n rows uses
        200,000 / n of its kept draws, and at least 100.

        For `groups()` that are formed by risk, a new row is placed as the fitted rows were. Its probability is
        near 1 for one group, unless it lies near a boundary.

        Args:
            data: The rows, in any form that `fit` takes. Missing cells are integrated out. A number beyond the
                levels of training takes the nearest, and other new levels count as missing. The outcome and
                fixed effects are not needed.
            <partition>

        Returns:
            A tensor `[rows, clusters]` whose rows sum to 1. The clusters are in the order of their numbers.

        Example:
            <fit>
            >>> posterior.assign({"x": [0.2, 5.1]}, [0, 0, 0, 1, 1, 1]).argmax(1).tolist()
            [0, 1]
        """
        return assignment.assign(self._analysis, data, self._input.read_partition(partition))

    def predict(self, data: Data, *, level: float = 0.95) -> predicting.Prediction:
        """Give each row's expected outcome, from its covariates and fixed effects.

        It is averaged over the clusters that the row may join, a new one included, and over the draws.
        Under a log link the plain mean can be infinite. So unless the outcome is bounded, as a probability is,
        a cluster counts for more than twice the average only as far as its own rows bear that out, and wild
        draws are winsorised.

        Each draw is weighted by the row's density under it, which gives the exact conditional expectation. With very
        many columns a few draws can take all the weight. The weights are then flattened until 40 draws count, or a
        tenth of them. The time grows with `keep`.

        A mean survival time over rows of which a minority outlives the follow-up is nearer to a lower bound.
        `torchslice.posterior.estimates` gives the rule for all such averages.

        Args:
            data: The rows, in any form that `fit` takes. Missing covariates are integrated out, and an
                outcome column is ignored.
            level: The probability that each interval holds.

        Returns:
            A `Prediction`, whose `mean`, `lower` and `upper` are `[rows]`, or `[rows, levels]` for a
            categorical outcome. The interval is that of the expected outcome, not of one observation.

        Example:
            <fit_with_outcome>
            >>> posterior.predict({"x": [0.2, 5.1]}).mean.shape
            torch.Size([2])
        """
        with torch.no_grad():
            return predicting.predict(self._analysis.predictive, data, level)

    def log_density(self, data: Data) -> Tensor:
        """Score rows by their log posterior predictive density, as when comparing models on held-out rows.

        With inactive blocks, the density is p(active) p(inactive | active) p(outcome | covariates).

        Args:
            data: The rows, in any form that `fit` takes. The density is that of the covariates, and of the
                outcome too if `data` has it. Missing cells are integrated out.

        Returns:
            A tensor `[rows]`, for densities in the data's own units.

        Example:
            <fit>
            >>> near, far = posterior.log_density({"x": [0.2, 90.0]})
            >>> bool(near > far)
            True
        """
        with torch.no_grad():
            return predicting.log_density(self._analysis.predictive, data)

    def sample(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """Simulate new rows from the posterior predictive distribution.

        A continuous outcome, and a covariate with a logarithm, a resolution or a learned prior, keep their rounding
        step, their sign, and any floor or ceiling on which five rows lie. Under a log link, a row that opens a new
        cluster keeps its rate within the central 99% of the sampled clusters', and its main effects are held to the
        largest of the fitted rows'.

        Args:
            n: The number of rows.
            seed: The same seed gives the same rows.

        Returns:
            A DataFrame of `n` rows. An outcome is uncensored, and is drawn at the means of the fixed
            effects, the mean exposure and the median number of trials.

        Example:
            <fit>
            >>> posterior.sample(100).shape
            (100, 1)
        """
        n, seed = whole_number("n", n, 1), whole_number("seed", seed, 0)
        with torch.no_grad():
            return imputation.sample_rows(self._analysis.predictive, n, seed)

    def impute(self, data: Data) -> pd.DataFrame:
        """Fill each missing cell of the model's columns, given the rest of its row.

        A number gets its predictive mean, and a category its likeliest level. An outcome gets the value
        of `predict`. Filled values vary less than real ones, so do not analyse them as if observed.

        A cell of an inactive block is filled from the clusters in which the row's active cells and outcome place it. A
        filled covariate never enters the main effects.

        Args:
            data: The rows, in any form that `fit` takes. It is not changed.

        Returns:
            A DataFrame with the rows and columns of `data`.

        Example:
            <fit_with_outcome>
            >>> posterior.impute({"x": [0.2, None], "y": [0, 1]}).x.isna().tolist()
            [False, False]
        """
        with torch.no_grad():
            return imputation.impute(self._analysis.predictive, data)

    def to_arviz(self) -> Any:
        """Export the traces for ArviZ.

        Returns:
            An xarray `DataTree`, whose `posterior` group holds each trace as `[chain, draw, ...]`.

        Example:
            <fit>
            >>> posterior.to_arviz()["posterior"]["clusters"].shape
            (2, 10)
        """
        return to_datatree(self.trace, self._analysis.schema["trace_labels"], self._analysis.schema)

    def to_module(self, partition: Any = None) -> Mixture:
        """Export the posterior predictive density as an `nn.Module`.

        Args:
            partition: The partition whose clusters the module's `assign` gives. The default is `partition()`.

        Returns:
            A `Mixture` of all kept draws, on the CPU. Its `log_prob` and `assign` are differentiable in the
            Gaussian columns.

        Example:
            <fit>
            >>> posterior.to_module().log_prob({"x": [0.2, 2.5]}).shape
            torch.Size([2])
        """
        return assignment.to_module(self._analysis, self._input.read_partition(partition))

    def figures(self) -> dict[str, "Figure"]:
        """Draw the report's plots.

        Returns:
            Matplotlib figures by name: `profiles`, `clusters`, `traces` and `similarity`, and where they
            apply `held_out`, `columns`, `main_effects`, `groups`, `joins`, `map`, `fixed_effects`, `areas`, `relevance`
            and `density`.

        Example:
            <fit>
            >>> "profiles" in posterior.figures()
            True
        """
        from torchslice.report.plots import all_figures

        return all_figures(self._analysis)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the verdict, what was found, the plots and the model to one self-contained HTML file.

        The page has no script, and needs no network. It profiles up to 40 clusters by up to 36 levels and means, each
        by its observed value. A column marks a cluster if the model's interval excludes the overall value, and the
        cluster's rows lie a tenth of an sd and two standard errors from the table's mean. Where the columns are those
        of a matrix, the three rows nearest to a group's centre describe it instead.

        The map shows up to 2,000 rows, faded by certainty. It is a t-SNE of how well each cluster fits each row's
        covariates, so a cluster that only the outcome formed lies scattered among others. The distances between its
        patches mean little, and it is no independent evidence that the clusters exist.

        Args:
            path: The file to write. Missing folders are made.

        Returns:
            The path of the file.

        Example:
            <fit>
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     posterior.report(f"{folder}/report.html").name
            'report.html'
        """
        from torchslice.report.drawing import drawings_of
        from torchslice.report.html import write_report

        return write_report(self._analysis, Path(path), lambda: drawings_of(self.figures()))
