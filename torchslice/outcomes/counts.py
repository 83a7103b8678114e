"""What the families of counts share: an exposure, and the log link."""

from dataclasses import dataclass, replace

from torchslice.data.table import Table
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import check_number
from torchslice.outcomes.family import Family, check_values, column_or_number, one_column, read_counts
from torchslice.outcomes.traits import Traits, damp_under_log_link
from torchslice.schema import OutcomeSchema


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(Family):
    """A count with mean exposure · exp(η). A row's `constant` is log(exposure^y / y!).

    Args:
        exposure: The time or population at risk, not its logarithm: the name of a column, or one
            number for all rows. By default it is 1.
    """

    exposure: str | float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.exposure, str):
            object.__setattr__(self, "exposure", one_column("exposure", self.exposure))
        elif self.exposure is not None:
            object.__setattr__(self, "exposure", check_number("exposure", self.exposure, low=0))

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), link="log", risk_name="rate", damp=damp_under_log_link)
        companions = (self.exposure,) if isinstance(self.exposure, str) else ()
        return replace(traits, companions=companions, reference_row={"exposure": 1.0})

    def _describe(self, table: Table) -> OutcomeSchema:
        typical = (
            table.numbers([self.exposure]).nanmean().nan_to_num(1.0)
            if isinstance(self.exposure, str)
            else self.exposure
        )
        return {"typical": {"exposure": float(1.0 if typical is None else typical)}}

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        y = read_counts(table, self.column)
        exposure = column_or_number(table, self.exposure or 1.0, ~y.isnan(), "exposure")
        valid = (exposure > 0) | ((exposure == 0) & ~(y > 0))
        check_values(table, str(self.exposure), exposure, valid, "a positive exposure")
        return {"y": y, "exposure": exposure, "constant": y.xlogy(exposure) - (y + 1).lgamma()}
