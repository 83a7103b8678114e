"""Estimators for scikit-learn. Each chooses a model as `Model.infer` does, fits it, and holds the `Posterior`."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, ClusterMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from torchslice import outcomes
from torchslice.covariates.categorical.block import Categorical
from torchslice.data.frames import arrow_to_pandas, is_arrow_frame
from torchslice.data.frequencies import Copies, read_counts
from torchslice.data.layout import name_columns
from torchslice.data.sources import as_table
from torchslice.data.values import as_level, level_key
from torchslice.errors import DataWarning, InputError, listing, whole_number
from torchslice.model.choosing import choose_family
from torchslice.model.model import Model
from torchslice.model.screening.choice import Screen
from torchslice.options import DEFAULTS
from torchslice.outcomes.family import Family
from torchslice.run.api import fit

__all__ = ["DirichletProcessMixture", "ProfileClassifier", "ProfileRegressor"]

Columns = str | int | Sequence[str | int]
_SHARED_ARGUMENTS = """\
    model: A `Model` with no outcome, whose blocks and process are used in place of the inferred ones.
        The columns of an array are named x0, x1, ….
    frequencies: The column of X, by name or position, that says how many identical rows each row stands for.
        It bears only on the fit: `predict` and `score` take each row once.
    chains: The number of independent chains.
    warmup: The number of sweeps that each chain discards. The default is that of `fit`.
    draws: The number of draws in each chain. The default is that of `fit`.
    until_settled: Whether to go on until the groups and the predictions are settled, or more draws no longer help.
    until_converged: Whether to go on past `draws` until the checks of convergence pass.
    max_minutes: The time after which `until_settled` or `until_converged` gives up.
    device: Where to compute: cpu, cuda or cuda:N. The default is CUDA if it is present.
    dtype: The precision of the passes over the rows. float32 is quicker, but a row's answer then
        depends in its last digits on the rows that come with it.
    backend: Which form of the kernels runs, as in `fit`.
    random_state: A whole number, which is the `seed` of `fit`, or a `RandomState` or None to draw one from.
    verbose: Whether to show the model and the progress on standard error."""


def _as_frame(X: Any, estimator: BaseEstimator, least_rows: int) -> pd.DataFrame:
    """Any table that scikit-learn takes, as a DataFrame in which text and missing values are kept."""
    if is_arrow_frame(X) and not isinstance(X, pd.DataFrame):
        X = arrow_to_pandas(X)
    rules = {"ensure_all_finite": False, "ensure_min_samples": least_rows, "estimator": estimator, "input_name": "X"}
    if isinstance(X, pd.DataFrame):  # only its shape is checked, since its columns have types of their own
        check_array(np.broadcast_to(0.0, X.shape), **rules)
    else:
        X = pd.DataFrame(check_array(X, dtype=None, **rules))
    for name, column in X.loc[:, (X.dtypes == np.dtype(object)).to_numpy()].items():
        if unhashable := [kind.__name__ for kind in set(map(type, column)) if kind.__hash__ is None]:
            raise TypeError(
                f"Each cell of the X argument must be a string or a number, but {name!r} has a {unhashable[0]}."
            )
    return X.infer_objects()


def _as_spelled(levels: pd.Series, cells: pd.Series) -> pd.Series:
    """Sampled `levels` as the fitted `cells` spell them. The model reads the text "01" as the level 1."""
    spellings = {level_key(as_level(cell)): cell for cell in cells}
    spelled = levels.map({level: spellings.get(level_key(as_level(level)), level) for level in levels.unique()})
    return spelled.astype(cells.dtype) if isinstance(cells.dtype, pd.CategoricalDtype) else spelled


@dataclass(eq=False, repr=False, kw_only=True)
class _Estimator(BaseEstimator):
    """What the estimators share: reading X, choosing the model and fitting it.

    The defaults are class attributes, so an estimator that was pickled before an argument was added has it too.
    """

    model: Model | None = None
    frequencies: str | int | None = None
    chains: int = DEFAULTS.chains
    warmup: int | None = None
    draws: int | None = None
    until_settled: bool = DEFAULTS.until_settled
    until_converged: bool = DEFAULTS.until_converged
    max_minutes: float = DEFAULTS.max_minutes
    device: str | None = None
    dtype: str = "float64"
    backend: str = DEFAULTS.backend
    random_state: Any = None
    verbose: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = cls.__doc__ and inspect.cleandoc(cls.__doc__).replace("    <shared>", _SHARED_ARGUMENTS)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    def _training_frame(self, X: Any, y: Any = "no_validation") -> pd.DataFrame:
        self.__dict__.pop("posterior_", None)  # a fit that fails must not leave the last one with new names
        frame = _as_frame(X, self, least_rows=2)
        validate_data(self, frame, y, skip_check_array=True)
        numbered = [f"x{index}" for index in range(frame.shape[1])]
        self._names = name_columns(list(getattr(self, "feature_names_in_", numbered)), "X")
        return frame.set_axis(self._names, axis=1)

    def _new_frame(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        frame = _as_frame(X, self, least_rows=1)
        validate_data(self, frame, reset=False, skip_check_array=True)
        return frame.set_axis(self._names, axis=1)

    def _frequency_column(self, frame: pd.DataFrame) -> str | None:
        given, count = self.frequencies, len(self._names)
        if given is None or isinstance(given, str):
            return None if given is None else as_table(frame[self._names]).require(given)
        if isinstance(given, bool) or not isinstance(given, Integral) or not -count <= int(given) < count:
            raise InputError(f"frequencies must name a column of X, or give a position below {count}.")
        return self._names[given]

    def _counts(self, frame: pd.DataFrame) -> np.ndarray:
        """How many rows each row stands for."""
        name = self._frequency_column(frame)
        return np.ones(len(frame), dtype=np.int64) if name is None else read_counts(as_table(frame), name)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return whole_number("random_state", self.random_state, 0)
        return int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))

    def _fit(self, frame: pd.DataFrame, family: Family | None = None, **choices: Any) -> None:
        """`choices` are further arguments of `Model.infer`."""
        frequencies = self._frequency_column(frame)
        if self.model is None:
            model = Model.infer(frame, outcome=family, frequencies=frequencies, **choices)
            self._warn_of_unused(frame, model, frequencies)
        elif isinstance(self.model, Model) and self.model.outcome is None:
            model = Model(*self.model.blocks, outcome=family, process=self.model.process)
        else:
            raise InputError("model must be a ts.Model with no outcome, or None to have one inferred.")
        options = {
            field.name: getattr(self, field.name) for field in fields(_Estimator) if field.name in vars(DEFAULTS)
        }
        options["frequencies"] = frequencies
        self.posterior_ = fit(model, frame, seed=self._seed(), progress=bool(self.verbose), **options)

    def _warn_of_unused(self, frame: pd.DataFrame, model: Model, frequencies: str | None) -> None:
        """Nothing is printed of the model, so say when it lacks a column that varies."""
        used = {frequencies, *(name for block in model.blocks for name in block.columns)}
        used |= set(model.outcome.fixed_effects if model.outcome else ())
        if unused := [name for name in self._names if name not in used and frame[name].nunique() > 1]:
            warnings.warn(
                f"The inferred model leaves out {listing(unused)}. print(estimator.posterior_.model) says why. "
                "To choose the columns yourself, pass model=.",
                DataWarning,
                stacklevel=4,
            )


@dataclass(eq=False, repr=False)
class DirichletProcessMixture(ClusterMixin, _Estimator):
    """Clusters the rows of a table, which may have text columns and missing values, and estimates their density.

    `X` is an array or a DataFrame, and needs no encoder, imputer or scaler. Sparse matrices are refused. A warning
    names any varying column that `Model.infer` leaves out. A numeric column with up to ten values is usually taken as
    categorical, and one that numbers the rows as an identifier. To use either as a number, name it in a `Gaussian`
    block of `model`.

    Args:
        n_clusters: The exact number of clusters wanted, as in `Posterior.groups`. By default it is
            found from the table. It changes the labels, and not the fit.
        <shared>

    Attributes:
        posterior_: The `Posterior`.
        labels_: Each fitted row's group, numbered from 0 with the largest first. It is -1 at a frequency of 0.

    Example:
        >>> from sklearn.datasets import make_blobs
        >>> from torchslice.sklearn import DirichletProcessMixture
        >>> X, _ = make_blobs(60, centers=[[0, 0], [9, 9]], random_state=0)
        >>> mixture = DirichletProcessMixture(chains=2, warmup=20, draws=10, random_state=0).fit(X)
        >>> sorted(mixture.predict([[0, 0], [9, 9]]).tolist())
        [0, 1]
    """

    n_clusters: int | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and join its clusters into groups.

        Args:
            X: An array or a DataFrame, `[rows, columns]`.
            y: Ignored.

        Returns:
            The estimator.
        """
        frame = self._training_frame(X)
        if self.n_clusters is not None and whole_number("n_clusters", self.n_clusters, 1) > len(frame):
            raise InputError(f"{len(frame):,} rows cannot be divided into n_clusters={self.n_clusters:,}.")
        self._fit(frame)
        self.labels_ = self.posterior_.groups(self.n_clusters).numpy()
        self._constants = {name: cells.dropna().iloc[0] for name, cells in frame.items() if cells.nunique() == 1}
        if frequencies := self._frequency_column(frame):
            self._constants[frequencies] = 1
        blocks = [block for block in self.posterior_.model.blocks if isinstance(block, Categorical)]
        coded = as_table(frame).select(name for block in blocks for name in block.columns)
        self._cells = {name: frame[name].dropna().drop_duplicates() for name in coded}
        self._frame_columns = X.columns if hasattr(X, "columns") and hasattr(X, "iloc") else None
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give the probability that each row belongs to each cluster of `labels_`. See `Posterior.assign`.

        Args:
            X: Rows with the columns that were fitted.

        Returns:
            An array `[rows, clusters]`, whose rows sum to 1.
        """
        frame = self._new_frame(X)
        return self.posterior_.assign(frame, self.labels_).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Give each row's likeliest cluster. For a fitted row near a border it can differ from `labels_`.

        Args:
            X: Rows with the columns that were fitted.

        Returns:
            An integer array `[rows]`.
        """
        likeliest = self.predict_proba(X).argmax(1)
        return self._clusters()[likeliest]

    def _clusters(self) -> np.ndarray:
        """The numbers in `labels_`. Under `frequencies`, a cluster that is no row's commonest leaves a gap."""
        return np.unique(self.labels_[self.labels_ >= 0])

    def score_samples(self, X: Any) -> np.ndarray:
        """Give each row's log posterior predictive density, in the data's own units.

        Args:
            X: Rows with the columns that were fitted. Missing cells are integrated out.

        Returns:
            An array `[rows]`.
        """
        frame = self._new_frame(X)
        return self.posterior_.log_density(frame).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """Give the mean of `score_samples`, by which `cross_val_score` and `GridSearchCV` compare fits.

        Args:
            X: Rows with the columns that were fitted.
            y: Ignored.

        Returns:
            The mean log density.
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Any, np.ndarray]:
        """Draw new rows from the posterior predictive distribution, as scikit-learn's own mixtures do.

        Args:
            n_samples: The number of rows.

        Returns:
            The rows, in the data's own units and levels, and a cluster for each, drawn by `predict_proba`.
            The rows are a DataFrame if one was fitted, and otherwise an array. A column that the model
            leaves out is empty, unless it is constant.
        """
        check_is_fitted(self)
        seed = self._seed()
        rows = self.posterior_.sample(whole_number("n_samples", n_samples, 1), seed=seed)
        below = self.posterior_.assign(rows, self.labels_).numpy().cumsum(1)[:, :-1]
        clusters = self._clusters()[(below <= np.random.default_rng(seed).random((n_samples, 1))).sum(1)]
        rows = rows.assign(**{name: _as_spelled(rows[name], cells) for name, cells in self._cells.items()})
        rows = rows.reindex(columns=self._names).assign(**self._constants)
        if self._frame_columns is not None:
            return rows.set_axis(self._frame_columns, axis=1), clusters
        return rows.to_numpy(), clusters


@dataclass(eq=False, repr=False, kw_only=True)
class _ProfileRegression(_Estimator):
    """An estimator with an outcome."""

    fixed_effects: Columns = ()
    screen: Screen = "auto"
    main_effects: Columns | bool = "auto"

    def _with_outcome(self, frame: pd.DataFrame, values: np.ndarray) -> tuple[pd.DataFrame, str]:
        """The frame with the outcome added, and the outcome's name: `y`, unless a column is called that."""
        check_consistent_length(frame, values)
        name, taken = "y", {name.casefold() for name in self._names}
        while name in taken:
            name += "_"
        return frame.assign(**{name: values}), name

    def _fit_outcome(self, table: pd.DataFrame, family: Family) -> None:
        effects: Any = self.main_effects
        if not (isinstance(effects, bool | None) or (isinstance(effects, str) and effects == "auto")):
            effects = self._effects(table[self._names], "main_effects")
        if self.model is not None and any(option and option != "auto" for option in (self.screen, effects)):
            raise InputError("screen and main_effects apply to an inferred model, so they cannot go with model=.")
        self._fit(table, family, screen=self.screen, main_effects=effects)

    def _effects(self, frame: pd.DataFrame, option: str = "fixed_effects") -> list[str]:
        """The columns that the names, globs and positions in an option stand for."""
        given, count = np.atleast_1d(np.array(getattr(self, option), dtype=object)), len(self._names)
        for entry in given:
            if isinstance(entry, bool) or not (isinstance(entry, str) or entry in range(-count, count)):
                raise InputError(f"{option} must name columns of X, or give positions below {count}: {entry!r}.")
        return as_table(frame).select(entry if isinstance(entry, str) else self._names[int(entry)] for entry in given)

    def _expected(self, X: Any) -> np.ndarray:
        frame = self._new_frame(X)
        return self.posterior_.predict(frame).mean.numpy()


class ProfileClassifier(ClassifierMixin, _ProfileRegression):
    """Profile regression of a class on a table, which may have text columns and missing values.

    Two classes get a `Bernoulli` outcome and more a `Categorical` one. In `posterior_`, class i is `classes_[i]`.

    Args:
        fixed_effects: The columns, by name or position, that act on the log odds in the same way in every
            cluster, and do not form the clusters. They may have no missing values.
        screen: Whether only the columns that bear on y form the clusters, as in `Model.infer`.
        main_effects: The columns, by name or position, that also have a main effect: True for all, False for
            none, or "auto" as in `Model.infer`. With `model` there is no screening, and there are no main effects.
        <shared>

    Attributes:
        posterior_: The `Posterior`.
        classes_: The classes, sorted.

    Example:
        >>> from sklearn.datasets import make_blobs
        >>> from torchslice.sklearn import ProfileClassifier
        >>> X, y = make_blobs(60, centers=[[0, 0], [9, 9]], random_state=0)
        >>> classifier = ProfileClassifier(chains=2, warmup=20, draws=10, random_state=0)
        >>> classifier.fit(X, [["well", "ill"][label] for label in y]).predict([[0, 0], [9, 9]]).tolist()
        ['well', 'ill']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior.

        Args:
            X: An array or a DataFrame, `[rows, columns]`.
            y: Each row's class.

        Returns:
            The estimator.
        """
        frame, y = self._training_frame(X, y), column_or_1d(y, warn=True)
        check_consistent_length(frame, y)
        if (absent := pd.isna(y)).any():
            raise InputError(f"y is missing (NaN) in {absent.sum():,} rows. Drop them, or use ts.fit.")
        check_classification_targets(check_array(y, ensure_2d=False, dtype=None, input_name="y"))
        self.classes_ = np.unique(y[self._counts(frame) > 0])
        codes = np.searchsorted(self.classes_, y)
        if len(self.classes_) < 2:
            raise InputError(f"y holds only one class, {listing(self.classes_.tolist())}. At least two are needed.")
        table, name = self._with_outcome(frame, codes)
        family = outcomes.Bernoulli if len(self.classes_) == 2 else outcomes.Categorical
        self._fit_outcome(table, family(name, fixed_effects=self._effects(frame)))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give the posterior predictive probability of each class.

        Args:
            X: Rows with the columns that were fitted. Missing covariates are integrated out.

        Returns:
            An array `[rows, classes]`, in the order of `classes_`.
        """
        chances = self._expected(X).clip(0, 1)
        return chances if chances.ndim == 2 else np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> np.ndarray:
        """Give each row's likeliest class.

        Args:
            X: Rows with the columns that were fitted.

        Returns:
            An array `[rows]` of entries of `classes_`.
        """
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]


@dataclass(eq=False, repr=False, kw_only=True)
class ProfileRegressor(RegressorMixin, _ProfileRegression):
    """Profile regression of a number on a table, which may have text columns and missing values.

    Main effects carry the smooth trends, and the clusters what is left, such as interactions.

    Args:
        family: What makes the outcome from a column's name and `fixed_effects`, such as `ts.outcomes.Normal`.
            By default small counts get the family that `Model.infer` gives them, and all else is normal.
        fixed_effects: The columns, by name or position, that act on the outcome in the same way in every
            cluster, and do not form the clusters. They may have no missing values.
        screen: Whether only the columns that bear on y form the clusters, as in `Model.infer`.
        main_effects: The columns, by name or position, that also have a main effect: True for all, False for
            none, or "auto" as in `Model.infer`. With `model` there is no screening, and there are no main effects.
        <shared>

    Attributes:
        posterior_: The `Posterior`. Its `predict` also gives intervals.

    Example:
        >>> from sklearn.datasets import make_blobs
        >>> from torchslice.sklearn import ProfileRegressor
        >>> X, group = make_blobs(60, centers=[[0, 0], [9, 9]], random_state=0)
        >>> regressor = ProfileRegressor(chains=2, warmup=20, draws=10, random_state=0).fit(X, X[:, 0] + 10 * group)
        >>> regressor.score(X, X[:, 0] + 10 * group) > 0.9
        True
    """

    family: Callable[..., Family] | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # A straight line is followed by many small clusters, which a short warm-up may not have found.
        tags.regressor_tags.poor_score = isinstance(self.warmup, Integral) and int(self.warmup) < DEFAULTS.warmup
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior.

        Args:
            X: An array or a DataFrame, `[rows, columns]`.
            y: Each row's outcome.

        Returns:
            The estimator.
        """
        frame = self._training_frame(X, y)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), warn=True)
        table, name = self._with_outcome(frame, y)
        make = self.family
        if make is None:
            chosen = choose_family(Copies(self._counts(frame)).of_table(as_table(table[[name]])), name)
            levels = isinstance(chosen, outcomes.Bernoulli | outcomes.Categorical)  # however few, y is a number
            make = outcomes.Normal if levels else functools.partial(type(chosen), feedback=chosen.feedback)
        family = make(name, fixed_effects=self._effects(frame)) if callable(make) else None
        if not isinstance(family, Family) or isinstance(family, outcomes.Categorical):
            raise InputError(f"family must be a class of numeric outcomes, such as ts.outcomes.Normal, not {make!r}.")
        self._fit_outcome(table, family)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Give each row's expected outcome. See `Posterior.predict`.

        Args:
            X: Rows with the columns that were fitted. Missing covariates are integrated out.

        Returns:
            An array `[rows]`.
        """
        return self._expected(X)
