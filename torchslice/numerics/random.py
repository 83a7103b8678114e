"""The one source of randomness of a sampler."""

import math
import random
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

F64 = torch.float64
_NUMPY_DTYPES: dict[torch.dtype, Any] = {torch.float32: np.float32, F64: np.float64}
_MIN_BULK = 2**13
"""From so many numbers on, NumPy's samplers repay the seeding of a generator. They are two to four times as quick."""


def bartlett_shapes(df: Tensor, dims: int) -> Tensor:
    """`[..., dims]`: (df - dims + 1)/2 up to df/2, the Gamma shapes on the diagonal of a Wishart's triangular root."""
    halves = torch.arange((1 - dims) / 2, 0.25, 0.5, dtype=F64, device=df.device)
    return torch.add(halves, df[..., None], alpha=0.5)


class Rng:
    """A private generator on one device. Draws are float64 unless a dtype is given."""

    def __init__(self, seed: int, device: torch.device, *stream: int) -> None:
        self.device = device
        self.generator = torch.Generator(device)
        # The CPU generator reads only 32 bits of its seed, so hash all of the seed into those.
        words = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)
        self.generator.manual_seed(int(words[0]))

    def _bulk(self, shape: tuple[int, ...]) -> np.random.Generator | None:
        """For a large draw on the CPU, a generator that is seeded from this one, which so remains the whole state."""
        if self.device.type != "cpu" or math.prod(shape) < _MIN_BULK:
            return None
        words = torch.empty(4, dtype=torch.int64, device=self.device).random_(-(2**63), None, generator=self.generator)
        state = {"bit_generator": "SFC64", "state": {"state": words.numpy().view(np.uint64)}}
        self._numpy.bit_generator.state = state | {"has_uint32": 0, "uinteger": 0}
        return self._numpy

    @cached_property
    def _numpy(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(0))

    def uniform(self, *shape: int, dtype: torch.dtype = F64) -> Tensor:
        """Uniform on [0, 1)."""
        if bulk := self._bulk(shape):
            return torch.from_numpy(bulk.random(shape, _NUMPY_DTYPES[dtype]))
        return torch.rand(shape, generator=self.generator, dtype=dtype, device=self.device)

    def between(self, low: float, high: float, *shape: int) -> Tensor:
        """Uniform on [`low`, `high`)."""
        return torch.empty(shape, dtype=F64, device=self.device).uniform_(low, high, generator=self.generator)

    def coin(self) -> float:
        """A uniform on [0, 1) for the host to branch on, which does not wait for the device.

        The host holds the generator's state, and seeds a generator of its own with it. A draw then moves that state on.
        """
        state = int.from_bytes(self.generator.get_state().numpy().tobytes(), "little")
        self.uniform(1)
        return random.Random(state).random()

    def normal(self, *shape: int, dtype: torch.dtype = F64) -> Tensor:
        if dtype == F64 and (bulk := self._bulk(shape)):
            return torch.from_numpy(bulk.standard_normal(shape))
        return torch.randn(shape, generator=self.generator, dtype=dtype, device=self.device)

    def log_uniform(self, *shape: int) -> Tensor:
        """The log of a uniform on (0, 1]: minus a unit exponential."""
        return self.uniform(*shape).neg_().log1p_()

    def accept(self, log_ratio: Tensor) -> Tensor:
        """The Metropolis-Hastings decision. A NaN ratio is a rejection."""
        return self.uniform(*log_ratio.shape).log_() < log_ratio

    def gamma(self, shape: Tensor) -> Tensor:
        """Gamma(shape, 1). It underflows for shapes far below 0.1: use `log_gamma` there."""
        if shape.dtype == F64 and (bulk := self._bulk(shape.shape)):  # as in torch's own, no draw is 0
            draws = bulk.standard_gamma(shape.detach().abs().numpy())
            return torch.from_numpy(draws).clamp_min_(torch.finfo(F64).tiny)
        return torch._standard_gamma(shape, self.generator)

    def log_gamma(self, shape: Tensor) -> Tensor:
        """log Gamma(a) = log Gamma(a + 1) - Exp(1)/a, which is finite for any a > 0."""
        return self.gamma(shape + 1).log_().addcdiv_(self.log_uniform(*shape.shape), shape)

    def log_beta(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """log V and log(1 - V) for V ~ Beta(a, b)."""
        logs = self.log_gamma(torch.stack(torch.broadcast_tensors(a, b), -1)).log_softmax(-1)
        return logs[..., 0], logs[..., 1]

    def student(self, df: float, *shape: int, dtype: torch.dtype = F64) -> Tensor:
        """Student's t by Bailey's polar form, which needs no Gamma draw."""
        radius, angle = self.uniform(2, *shape, dtype=dtype)
        radius = radius.neg_().log1p_().mul_(-2 / df).expm1_().mul_(df).sqrt_()
        return radius.mul_(angle.mul_(2 * torch.pi).cos_())

    def choose(self, logits: Tensor) -> Tensor:
        """An index along the last axis, with probability softmax(logits)."""
        return (logits - self.uniform(*logits.shape).log_().neg_().log_()).argmax(-1)

    def wishart_root(self, df: Tensor, factor: Tensor) -> Tensor:
        """Lower triangular R with RᵀR ~ Wishart(df, (LLᵀ)⁻¹), where L is `factor` (Bartlett)."""
        dims = factor.shape[-1]
        diagonal = self.gamma(bartlett_shapes(df, dims)).mul_(2).sqrt_()
        if dims == 1:
            return diagonal[..., None] / factor
        bartlett = self.normal(*df.shape, dims, dims).tril_(-1)
        bartlett.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
        return torch.linalg.solve_triangular(factor, bartlett, upper=False, left=False)

    def sample(self, distribution: Distribution, *shape: int) -> Tensor:
        """`Distribution.sample` takes no generator, so lend it this one's state."""
        if self.device.type == "cuda":
            shared = torch.cuda.default_generators[self.device.index]
        else:
            shared = torch.default_generator
        callers = shared.get_state()
        shared.set_state(self.generator.get_state())
        try:
            return distribution.sample(shape)
        finally:
            self.generator.set_state(shared.get_state())
            shared.set_state(callers)
