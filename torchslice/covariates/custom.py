"""The public base classes of a user's own conjugate block."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.base import CovariateFactor, Covariates, Traits
from torchslice.covariates.custom_factor import CustomFactor, CustomRows, LearnedCustom
from torchslice.covariates.user_tensors import on_device
from torchslice.data.table import Table
from torchslice.numerics.device import Compute
from torchslice.schema import BlockSchema


@dataclass(frozen=True, eq=False)
class Block(Covariates):
    """The base class for a covariate block of your own.

    Subclass it for numeric columns that are independent within a cluster, each under a conjugate
    prior, and write the four methods. The block then works in every scheme and every result.

    The methods get float64 tensors in the data's own units, with any leading axes. Missing cells are
    left out for you. Tensors that the block keeps as attributes are moved to the device of the
    computation. Make any others from the arguments, as in `x.new_tensor(...)`.

    Tensors inside its lists, dicts, distributions and modules are moved too, but not one in a global variable or a
    closure. A run folder never stores code, so pass `model=` to `load` and `resume`.

    Args:
        columns: The name of a column, a pattern such as `"visits_*"`, or a list of either.
        active: With `False`, the columns are described for each cluster, but help neither to form the clusters nor
            to place a row in one. A subclass that has a field of this name keeps it as its own.

    Example:
        Counts that are Poisson within a cluster, with a Gamma(1, 1) prior on each rate:

        >>> import pyro.distributions as dist
        >>> import torch
        >>> import torchslice as ts
        >>> class Counts(ts.Block):
        ...     def statistics(self, x):
        ...         return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)
        ...     def log_marginal(self, statistics):
        ...         cells, total, log_factorials = statistics.unbind(-1)
        ...         return (1 + total).lgamma() - (1 + total) * (1 + cells).log() - log_factorials
        ...     def posterior(self, statistics):
        ...         return dist.Gamma(1 + statistics[..., 1], 1 + statistics[..., 0])
        ...     def likelihood(self, parameters):
        ...         return dist.Poisson(parameters)
        >>> ts.fit(ts.Model(Counts("visits")), {"visits": [0, 1, 0, 9, 12]}, warmup=5, draws=10)
        <Posterior: 4 chains of 10 draws, 5 rows>
    """

    @abstractmethod
    def statistics(self, x: Tensor) -> Tensor:
        """The sufficient statistics of each cell, which are summed over the rows of a cluster.

        Args:
            x: The cells, `[..., columns]`.

        Returns:
            S statistics for each cell, `[..., columns, S]`. One of them is usually 1, to count the cells.
        """

    @abstractmethod
    def log_marginal(self, statistics: Tensor) -> Tensor:
        """The log likelihood of a cluster's cells, with the parameters integrated out under their prior.

        Args:
            statistics: The sums of the cells' statistics, `[..., columns, S]`.

        Returns:
            The log marginal likelihood of each column, `[..., columns]`, with all its constants.
            It must be 0 where the statistics are all 0.
        """

    @abstractmethod
    def posterior(self, statistics: Tensor) -> Distribution:
        """The posterior of a cluster's parameters, given its cells.

        Args:
            statistics: The sums of the cells' statistics, `[..., columns, S]`. Zeros give the prior.

        Returns:
            A distribution whose draws are `[..., columns]`, or `[..., columns, P]` for P parameters.
        """

    @abstractmethod
    def likelihood(self, parameters: Tensor) -> Distribution:
        """The distribution of a cell, given its cluster's parameters.

        Args:
            parameters: Draws from `posterior`, `[..., columns]` or `[..., columns, P]`.

        Returns:
            A distribution with batch shape `[..., columns]`. Profiles and imputation report its mean.
        """

    def _describe(self, table: Table, columns: list[str]) -> BlockSchema:
        filler = table.numbers(columns).nanmedian(0).values.nan_to_num(1.0)
        return {"columns": columns, "filler": filler.tolist()}

    def _bind(self, schema: BlockSchema, table: Table, compute: Compute, training: bool) -> CovariateFactor:
        block, values = on_device(self, compute.device), table.numbers(schema["columns"], compute.device)
        return CustomFactor(CustomRows(block, block, schema, values, compute), block)


@dataclass(frozen=True, eq=False)
class LearnedBlock(Block):
    """A block of your own whose prior is learned from the table.

    Write the methods of `Block`, and `hyperpriors`. `log_marginal` and `posterior` read each hyperparameter as an
    attribute, which is then a tensor that broadcasts against `[..., columns]`. `statistics` and `likelihood`
    cannot read them. Each is traced under its name, which no other trace may have, such as the process's `alpha`.

    Args:
        columns: The name of a column, a pattern such as `"visits_*"`, or a list of either.
        active: With `False`, the columns are described for each cluster, but help neither to form the clusters nor
            to place a row in one. Each hyperparameter then stays at the centre of its prior.

    Example:
        Counts that are Poisson within a cluster, where each rate has an Exponential prior whose own rate is learned:

        >>> import pyro.distributions as dist
        >>> import torch
        >>> import torchslice as ts
        >>> class Counts(ts.LearnedBlock):
        ...     def hyperpriors(self):
        ...         return {"rate": dist.LogNormal(0.0, 2.0)}
        ...     def statistics(self, x):
        ...         return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)
        ...     def log_marginal(self, statistics):
        ...         cells, total, log_factorials = statistics.unbind(-1)
        ...         constant = self.rate.log() + (1 + total).lgamma() - log_factorials
        ...         return constant - (1 + total) * (self.rate + cells).log()
        ...     def posterior(self, statistics):
        ...         return dist.Gamma(1 + statistics[..., 1], self.rate + statistics[..., 0])
        ...     def likelihood(self, parameters):
        ...         return dist.Poisson(parameters)
        >>> ts.fit(ts.Model(Counts("visits")), {"visits": [0, 1, 0, 9, 12]}, warmup=5, draws=10).trace["rate"].shape
        torch.Size([4, 10])
    """

    @abstractmethod
    def hyperpriors(self) -> Mapping[str, Distribution]:
        """The prior of each hyperparameter, which all clusters and columns share.

        Returns:
            A continuous distribution of one number, by the name of the attribute that is to hold that number.
        """

    def _traits(self) -> Traits:
        return Traits(learned=frozenset(self.hyperpriors()))

    def _bind(self, schema: BlockSchema, table: Table, compute: Compute, training: bool) -> CovariateFactor:
        block, values = on_device(self, compute.device), table.numbers(schema["columns"], compute.device)
        learned = LearnedCustom(block, self.hyperpriors(), schema, compute)
        return CustomFactor(CustomRows(block, learned.given(learned.start(1)), schema, values, compute), learned)
