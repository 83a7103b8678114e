"""What a back end is. The base class is the `torch` back end, which runs every kernel in its torch form.

A *form* of a kernel is one implementation of it. A `ConjugateForm` is another thing: a block as plain tensors.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.factor import FactorState
from torchslice.kernels.dispatch import CHOOSE_FORM, TORCH_FORMS_ONLY, Kernel
from torchslice.kernels.forms import ConjugateForm
from torchslice.kernels.glm import GlmRows
from torchslice.numerics.device import Compute
from torchslice.numerics.random import Rng

MAX_OUTCOME_SCORES = 2**24
"""The outcome's scores are computed once for all inner sweeps, if they are no more than this many numbers."""


@dataclass(frozen=True)
class Costs:
    """What the optional steps of a sweep cost. Warm-up sets their numbers by these, and never by the clock."""

    inner_sweep: float
    """A positive price: warm-up chooses slowness / price inner sweeps, and at most 20. Slowness is the rows that a
    cluster loses in a label draw, times the share of all rows that move."""
    scan_work: float
    """The work that a sweep can spend on scans, in scores of one row in one cluster."""
    scan_parameters: float
    """Scans are taken only if the parameters of all clusters, divided by the rows, reach this. Below it, other steps
    move the rows for less."""
    max_scans: int
    """The most scans a sweep."""


@dataclass(frozen=True)
class Terms:
    """The likelihood of a row in each slot, as plain tensors."""

    forms: Sequence[ConjugateForm]
    """One for each block. Several categorical blocks come as one, so there is at most one `DirichletForm`."""
    blocks: Sequence[FactorState]
    """Each block's statistics and parameters."""
    outcome_scores: Tensor
    """`[chains, unique rows, clusters]`, with any strides. Rows with the same outcome and effects share a score."""
    unique_row_index: Tensor
    """`[rows]`: each row's place among those."""
    glm_rows: GlmRows | None = None
    """Given only under `scores_glm` or `takes_glm`. `outcome_scores` then holds just each cluster's θ, as one row."""


class WholeSteps(ABC):
    """Steps of the sampler that a back end takes in one call, for one table. Their torch forms are in `mcmc/`."""

    @abstractmethod
    def costs(self, sizes: Tensor) -> Costs:
        """The back end's costs with these steps, for clusters of these `sizes`."""

    @abstractmethod
    def serves(self, step: str, sizes: Tensor) -> bool:
        """Whether `step`, the name of one of the three methods below, is worth using for clusters of these `sizes`."""

    def takes_glm(self, rows: GlmRows, theta: Tensor) -> bool:
        """Whether the next inner sweeps would rather score the outcome themselves. An empty slot's `theta` is 0."""
        return False

    def draw_labels(self, terms: Terms, log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """As `kernels.labels.draw_rows` of the scores of the mixture. It is called only where it `serves`."""
        raise NotImplementedError

    @abstractmethod
    def inner_sweeps(
        self,
        terms: Terms,
        labels: Tensor,
        sizes: Tensor,
        discount: Tensor,
        anchors: Tensor,
        priorities: Tensor,
        count: int,
        rng: Rng,
    ) -> tuple[Tensor, Tensor, list[FactorState]]:
        """The labels, the sizes and the blocks after `count` of the sweeps of `mcmc/inner_sweeps.py`."""

    @abstractmethod
    def collapsed_scans(
        self,
        terms: Terms,
        labels: Tensor,
        log_joining: Tensor,
        log_opening: Tensor,
        usable: Tensor,
        count: int,
        rng: Rng,
    ) -> Tensor:
        """The labels after `count` scans. `mcmc/moves/collapsed_scan.py` describes the weights and `usable`."""


class Backend:
    """Chosen once for a run. A subclass replaces a kernel by having a method of its name, and may take whole steps.

    The method gets the kernel's arguments by position, after the kernel's own object if that is a method too. To fall
    back on the torch form it calls `KERNELS[name]`, as a call of the kernel itself would come back to the method.
    It need not carry gradients.
    """

    device_types: tuple[str, ...] | None = None
    """Where it runs, or None for any device."""
    averages_outcomes = False
    """Whether it has `average_outcomes`."""
    scores_glm = False
    """Whether its whole steps score an outcome of `kernels/glm.py` themselves, so that no score need be stored."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    @property
    def in_force(self) -> "Backend":
        """This back end, unless the caller is within `torch_forms_only`."""
        return Backend(self.device) if TORCH_FORMS_ONLY.get() else self

    @property
    def costs(self) -> Costs:
        """The costs where there are no `whole_steps`. A GPU does a scan's arithmetic all but for free."""
        return Costs(
            inner_sweep=10, scan_work=1.5e4 if self.device.type == "cpu" else 6e6, scan_parameters=1, max_scans=1
        )

    def average_outcomes(
        self,
        scores: Tensor,
        log_weights: Tensor,
        log_new: Tensor,
        credibility: Tensor,
        of_clusters: Tensor,
        of_rows: Tensor,
        link: str,
        winsorise: tuple[float, float],
    ) -> tuple[Tensor, Tensor]:
        """Each draw's expected outcome and log density of new rows, `[draws, rows]`, in one pass.

        It is called only if `averages_outcomes`. `posterior/prediction/one_pass.py` prepares the arguments.
        """
        raise NotImplementedError

    def inner_sweep_mode(self, compute: Compute) -> contextlib.AbstractContextManager[None]:
        """The context of the inner sweeps. The torch forms avoid host syncs there, which cost more than they save."""
        return compute.without_syncs()

    def form_of(self, torch_form: Kernel) -> Kernel:
        """This back end's method of the kernel's name, or else the torch form itself."""
        return getattr(self, torch_form.__name__, torch_form)

    def whole_steps(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute
    ) -> WholeSteps | None:
        """The steps that this back end takes in one call for blocks of these `forms`, if any."""
        return None

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Run the kernels in this back end's forms."""
        token = CHOOSE_FORM.set(self.form_of)
        try:
            yield
        finally:
            CHOOSE_FORM.reset(token)
