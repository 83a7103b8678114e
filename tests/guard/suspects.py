"""Back ends for the guard to watch. Numba's is a true second form of every kernel, and the others have one fault."""

from dataclasses import replace

import torch

from torchslice.backends.base import Backend
from torchslice.backends.fused.backend import NumbaBackend
from torchslice.kernels.dispatch import KERNELS
from torchslice.kernels.forms import DiagonalForm, DirichletForm
from torchslice.kernels.gaussian import GaussianDensities
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.numerics.device import Compute


def draw_from_terms(terms, log_weights, uniform):
    """A whole label draw, which Numba's back end lacks."""
    scores = terms.outcome_scores[:, terms.unique_row_index].mT + log_weights.clamp_min(IMPOSSIBLE)[..., None].to(
        uniform
    )
    for form, block in zip(terms.forms, terms.blocks, strict=True):
        flat = [value.flatten(0, 1) for value in block.clusters.values()]
        if isinstance(form, DirichletForm):
            add = form.packed.lookup_pass(*flat)
        else:
            add = GaussianDensities(form.values, form.observed, Compute(uniform.device, uniform.dtype)).adder(*flat)
        add(slice(0, uniform.shape[1]), (scores := scores.contiguous()).flatten(0, 1))
    return draw_rows(scores, uniform)


class Sound(NumbaBackend):
    def draw_wishart_with_marginals(self, *arguments):
        """Numba's takes random numbers of its own, which a guarded kernel may not."""
        return KERNELS["draw_wishart_with_marginals"](*arguments)

    def whole_steps(self, forms, *rest):
        if (steps := super().whole_steps(forms, *rest)) and DiagonalForm not in map(type, forms):
            serves, steps.draw_labels = steps.serves, draw_from_terms
            steps.serves = lambda step, sizes: serves("inner_sweeps" if step == "draw_labels" else step, sizes)
            self._spoil(steps)
        return steps

    def _spoil(self, steps):
        pass


class Plain(Backend):
    pass


class WrongPass(Backend):
    def lookup_pass(self, packed, values):
        return KERNELS["lookup_pass"](packed, values * 1.01)


class WrongWishart(Backend):
    def draw_wishart(self, prior, statistics, rng):
        drawn = KERNELS["draw_wishart"](prior, statistics, rng)
        return drawn | {"root": drawn["root"] * 1.05}


class OneWrongLabel(Backend):
    def draw_rows(self, scores, uniform, shift=None):
        picks, totals = KERNELS["draw_rows"](scores, uniform, shift)
        picks[0, -1] = scores[0, :, -1].argmin()
        return picks, totals


class WritesToItsInput(Backend):
    def list_moves(self, before, *rest):
        result = KERNELS["list_moves"](before, *rest)
        before.zero_()
        return result


class Late(Backend):
    """From its sixth call on, when no result is compared, it does something else."""

    calls = 0

    def count_levels(self, packed, members):
        self.calls += 1
        counts = KERNELS["count_levels"](packed, members)
        return counts if self.calls < 6 else self._later(counts)


class FailsLate(Late):
    def _later(self, counts):
        raise RuntimeError("the launch failed")


class MiscountsLate(Late):
    def _later(self, counts):
        return counts + 1


class NaNLate(Late):
    def _later(self, counts):
        return counts * torch.nan


class WrongWholeDraw(Sound):
    def _spoil(self, steps):
        draw = steps.draw_labels
        steps.draw_labels = lambda terms, log_weights, uniform: draw(terms, log_weights, uniform.flip(1))


class InnerSweepsMiscount(Sound):
    def _spoil(self, steps):
        def miscounting(*arguments, take=steps.inner_sweeps):
            labels, sizes, blocks = take(*arguments)
            return labels, sizes, [replace(block, statistics=block.statistics * 1.01) for block in blocks]

        steps.inner_sweeps = miscounting


class InnerSweepsStandStill(Sound):
    def _spoil(self, steps):
        steps.inner_sweeps = lambda terms, labels, sizes, *_: (labels, sizes, list(terms.blocks))


class FlatterMasses(Sound):
    """Each cluster counts three rows too many, which only an exact posterior shows."""

    def _spoil(self, steps):
        def flatter(terms, labels, sizes, discount, *rest, take=steps.inner_sweeps):
            return take(terms, labels, sizes, discount - 3, *rest)

        steps.inner_sweeps = flatter
