"""A whole back end: it replaces one kernel, and says that inner sweeps are all but free and that scans never pay."""

from dataclasses import replace

import torch

from torchslice.backends.base import Backend
from torchslice.kernels.labels import IMPOSSIBLE


class ToyBackend(Backend):
    device_types = ("cpu",)

    @property
    def costs(self):
        return replace(super().costs, inner_sweep=1e-4, max_scans=0)

    def draw_rows(self, scores, uniform, shift=None):
        """By binary search in each row's cumulative probabilities."""
        scores = (scores if shift is None else scores + shift[..., None]).clamp_min(IMPOSSIBLE)
        running = scores.softmax(1).cumsum(1).mT.contiguous()
        picks = torch.searchsorted(running, running[..., -1:] * (1 - uniform[..., None]))
        return picks[..., 0], scores.logsumexp(1)
