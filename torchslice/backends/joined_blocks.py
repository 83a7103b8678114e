"""A model's categorical blocks as one, for whole steps. Their columns are independent, so the model is the same."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchslice.factor import FactorState
from torchslice.kernels.forms import ConjugateForm, DirichletForm
from torchslice.kernels.packing import PackedCodes


def _packed_together(blocks: Sequence[PackedCodes]) -> PackedCodes:
    codes, sizes = [], []
    for packed in blocks:
        for levels, start, end in zip(packed.by_column().cpu().T, packed.starts, packed.starts[1:], strict=False):
            codes.append((levels - start).clamp_min(-1))
            sizes.append(end - start)
    return PackedCodes(codes, sizes, blocks[0].compute)


class JoinedBlocks:
    """Where there are several categorical blocks, their union comes first, and then the others in their order."""

    def __init__(self, forms: Sequence[ConjugateForm]) -> None:
        packed = {at: form.packed for at, form in enumerate(forms) if isinstance(form, DirichletForm)}
        self.levels = {at: each.levels for at, each in packed.items()}
        """For the place of each categorical block, its number of levels."""
        self.packed = _packed_together(list(packed.values())) if len(packed) > 1 else None

    def forms(self, forms: Sequence[ConjugateForm]) -> Sequence[ConjugateForm]:
        if self.packed is None:
            return forms
        priors = [form.concentration for form in forms if isinstance(form, DirichletForm)]
        leading = max((prior.shape[:-1] for prior in priors), key=len)
        joined = DirichletForm(self.packed, torch.cat([prior.expand(*leading, -1) for prior in priors], -1))
        return [joined, *(form for form in forms if not isinstance(form, DirichletForm))]

    def parts(self, parts: Sequence[FactorState]) -> Sequence[FactorState]:
        if self.packed is None:
            return parts
        own = [parts[at] for at in self.levels]
        clusters = {name: torch.cat([part.clusters[name] for part in own], -1) for name in own[0].clusters}
        joined = FactorState(torch.cat([part.statistics for part in own], -1), clusters, {})
        return [joined, *(part for at, part in enumerate(parts) if at not in self.levels)]

    def separated(self, joined: Sequence[FactorState], before: Sequence[FactorState]) -> Sequence[FactorState]:
        """The inverse of `parts`. The categorical blocks keep the shared parameters that they had `before`."""
        if self.packed is None:
            return joined
        union, *parts = joined
        start = 0
        for at, count in self.levels.items():
            clusters = {name: value.narrow(-1, start, count).contiguous() for name, value in union.clusters.items()}
            statistics = union.statistics.narrow(-1, start, count).contiguous()
            parts.insert(at, replace(before[at], statistics=statistics, clusters=clusters))
            start += count
        return parts
