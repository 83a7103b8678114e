"""What the families of a continuous outcome share: the identity link, standardising, and a residual scale."""

from dataclasses import astuple, dataclass, replace

import pyro.distributions as dist

from torchslice.covariates.inspection import Inspection
from torchslice.covariates.support import find_support
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior
from torchslice.outcomes.family import Family
from torchslice.outcomes.traits import Traits
from torchslice.schema import OutcomeSchema


@dataclass(frozen=True, eq=False, kw_only=True)
class Continuous(Family):
    """An outcome that is η plus a residual, whose scale all clusters share."""

    scale: Prior | None = None

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), link="identity", damp=lambda step: step)
        return replace(traits, dispersion="scale", default_dispersion=lambda one: dist.InverseGamma(one, 0.1 * one))

    def _describe(self, table: Table) -> OutcomeSchema:
        values = table.numbers([self.column]).detach()
        centre, scale, _ = centre_and_scale(values)
        schema: OutcomeSchema = {"centre": float(centre), "unit": float(scale), "linear": True}
        seen = values[~values.isnan()]
        schema["support"] = list(astuple(find_support(Inspection.of(seen.cpu().numpy()))))
        if 1 < len(distinct := seen.unique()) <= len(seen) / 2:
            schema["step"] = float(distinct.diff().median())
        return schema

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        return {"y": (table.numbers([self.column])[:, 0] - schema["centre"]) / schema["unit"]}
