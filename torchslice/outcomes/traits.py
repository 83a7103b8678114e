"""What a family says of itself. It is all that the rest of the package knows of a family, beside its likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pyro.distributions import LogNormal
from torch import Tensor
from torch.distributions import Distribution

from torchslice.data.table import Table
from torchslice.kernels.glm import GlmFamily
from torchslice.numerics.groups import Tensors
from torchslice.numerics.newton import clip_step

Row = Mapping[str, Tensor]
"""`y` and whatever else a family reads of a row, as tensors that broadcast against `eta`."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    """A family's link, risk, dispersion and data, as `Family.family_traits` returns them.

    Args:
        link: The scale on which η acts. A risk is positive under "log", and a probability under "logit".
        risk: `risk(eta, row)` is the value that profiles and predictions report. By default it is the mean.
        risk_name: What reports call that value.
        risk_is_inverse_link: Whether it is just the inverse link of η, times any exposure. Predictions are then faster.
        reference_row: The fields of the row for which a cluster's risk is reported, such as an exposure of 1.
        quantile: If the risk is a quantile of the outcome, which η shifts, its probability.
        mixture_quantile: `mixture_quantile(theta, weights, dispersion)` gives that quantile, or else the median, of
            mixtures of clusters, `[draws, mixtures]`, from `[draws, clusters, entries]`, `[draws, clusters, mixtures]`
            and `[draws]` or None. Results then give it in place of an average of the clusters' quantiles.
        dispersion: The name of a positive parameter that all clusters share. It is learned, traced, and given in `row`,
            under that name. The family's field of that name holds its prior, or a number that fixes it.
        default_dispersion: Its prior where that field is None or absent, made from a tensor that holds 1.
        companions: The further columns that hold the outcome, such as an exposure.
        describe: `describe(table)` gives a dict of the plain values that the family learns from the training table.
            With `centre` and `unit`, the user's y is centre + unit · y, and with `linear`, η is on that scale too.
            `filler` stands in for a missing value, `levels` names the codes in y, and `typical` holds the fields
            of a simulated row, whose outcome is then moved onto any `support`.
        encode: `encode(described, table)` gives the fields of each row, `[rows]`, with NaN in `y` where the outcome is
            missing. Results understand the fields `exposure`, `trials` and `event`.
        per_level: Whether each of the `levels` has a risk, and each but the first a predictor.
        survival: Whether y is the log of a time, which is censored where `event` is 0. Any `horizon` limits its mean.
        proportional_hazards: Whether the cumulative hazard is exp(η + dispersion · y). Proposals then move θ with the
            dispersion, about the log time `pivot` that `describe` gives.
        closed_form: "logistic" if the log likelihood is yη - log(1 + exp η), and "exponential" if it is
            aη - b exp(η) plus a constant. Faster passes then take the place of `log_likelihood`.
        glm: For the package's own common families, their terms in the form that a back end's fused passes take.
        gradient: `gradient(eta, row)` gives the first of the `derivatives` alone, where that is much faster.
        float32_safe: Whether one row's log likelihood is always small, as it is for a level. Float32 is then precise
            enough, and split proposals can leave the outcome out of their first scans.
        smooth: Whether the log likelihood has a second derivative. If not, steps of θ are sometimes shortened.
        damp: Shortens a Newton step for θ, so that it does not overshoot the mode.
        notes: A sentence for each option that changes what the results mean.
        variant: `variant(described)` gives the family that the sampler works with, where an option adds parameters.
        dispersion_by_cluster: Whether this variant has the log of each cluster's own dispersion as a second entry of θ.
        noise_expansion: For a variant with extra variation, what gives each row's normal approximation.

    Example:
        >>> import torchslice as ts
        >>> traits = ts.outcomes.Weibull("t").family_traits()
        >>> traits.link, traits.dispersion, traits.risk_name
        ('log', 'shape', 'mean survival time')
    """

    link: Literal["identity", "log", "logit"] | None = None
    risk: Callable[[Tensor, Row], Tensor]
    risk_name: str = "mean"
    risk_is_inverse_link: bool = False
    reference_row: Mapping[str, float] = field(default_factory=dict)
    quantile: float | None = None
    mixture_quantile: Callable[[Tensor, Tensor, Any], Tensor] | None = None
    dispersion: str | None = None
    default_dispersion: Callable[[Tensor], Distribution] = lambda one: LogNormal(0 * one, one)
    companions: tuple[str, ...] = ()
    describe: Callable[[Table], Any]
    encode: Callable[[Any, Table], Tensors]
    per_level: bool = False
    survival: bool = False
    proportional_hazards: bool = False
    closed_form: Literal["logistic", "exponential"] | None = None
    glm: GlmFamily | None = None
    gradient: Callable[[Tensor, Row], Tensor] | None = None
    float32_safe: bool = False
    smooth: bool = True
    damp: Callable[[Tensor], Tensor] = clip_step
    notes: tuple[str, ...] = ()
    variant: Callable[[Any], Any] | None = None
    dispersion_by_cluster: bool = False
    noise_expansion: Callable[[Tensor, float, Row], Tensors] | None = None


def damp_under_log_link(step: Tensor) -> Tensor:
    """The mode of aη - b exp(η) lies at exactly log(1 + step). The limits keep that finite."""
    return step.clamp(-0.99, 1e4).log1p_()
