"""The step of some areas under an autoregressive prior. `kernels/areas.py` gives the formulas."""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel

_LARGE = 1e100
"""A block's ratios of curvatures are multiplied, to spare a logarithm each, while the product stays within this."""


@kernel
def roughness(effects: ndarray, first: ndarray, second: ndarray) -> ndarray:
    totals = np.empty(len(effects))
    for chain in range(len(effects)):
        total = 0.0
        for pair in range(len(first)):
            total += (effects[chain, np.uintp(first[pair])] - effects[chain, np.uintp(second[pair])]) ** 2
        totals[chain] = total
    return totals


@kernel
def propose(
    effects: ndarray,
    terms: ndarray,
    areas: ndarray,
    degrees: ndarray,
    neighbours: ndarray,
    precisions: ndarray,
    reaches: ndarray,
    blocks: ndarray,
    normal: ndarray,
    block_count: int,
    step: ndarray,
    slope: ndarray,
) -> None:
    variance = np.empty(len(areas))
    for chain in range(len(effects)):
        precision, reach, sums, arc = precisions[chain, 0], reaches[chain, 0], np.zeros((block_count, 2)), 0
        for place in range(len(areas)):
            area, block, around = np.uintp(areas[place]), np.uintp(blocks[chain, place]), 0.0
            for _ in range(int(degrees[place])):
                around += effects[chain, np.uintp(neighbours[np.uintp(arc)])]
                arc += 1
            pull = precision * (around - degrees[place] * effects[chain, area])
            own = 1.0 / (terms[chain, 2, area] + precision * degrees[place])
            free = reach * own * (terms[chain, 1, area] + pull)
            free += math.sqrt(reach * (2.0 - reach) * own) * normal[chain, place]
            step[chain, place], slope[chain, place], variance[place] = free, pull, own
            sums[block, 0] += free
            sums[block, 1] += own
        for place in range(len(areas)):
            block = np.uintp(blocks[chain, place])
            step[chain, place] -= variance[place] * sums[block, 0] / sums[block, 1]


@kernel
def settle(
    effects: ndarray,
    terms: ndarray,
    areas: ndarray,
    degrees: ndarray,
    precisions: ndarray,
    reaches: ndarray,
    blocks: ndarray,
    steps: ndarray,
    slopes: ndarray,
    new_terms: ndarray,
    uniform: ndarray,
) -> ndarray:
    moved, accepted = np.zeros(len(effects), np.int64), np.zeros(uniform.shape[1], np.bool_)
    for chain in range(len(effects)):
        reach, sums, products = reaches[chain, 0], np.zeros((len(accepted), 5)), np.ones(len(accepted))
        sharpness = 1.0 / (reach * (2.0 - reach))
        for place in range(len(areas)):
            area, block = np.uintp(areas[place]), np.uintp(blocks[chain, place])
            step, slope, stiffness = steps[chain, place], slopes[chain, place], precisions[chain, 0] * degrees[place]
            curvature, new_curvature = terms[chain, 2, area] + stiffness, new_terms[chain, 2, place] + stiffness
            variance, new_variance, new_slope = 1.0 / curvature, 1.0 / new_curvature, slope - stiffness * step
            newton = reach * variance * (terms[chain, 1, area] + slope)
            new_newton = reach * new_variance * (new_terms[chain, 1, place] + new_slope)
            doubled = 2.0 * (new_terms[chain, 0, place] - terms[chain, 0, area]) + (slope + new_slope) * step
            doubled += sharpness * (curvature * (step - newton) ** 2 - new_curvature * (step + new_newton) ** 2)
            product = products[block] * new_curvature * variance
            if not 1.0 / _LARGE < product < _LARGE:
                doubled, product = doubled + math.log(product), 1.0
            products[block] = product
            sums[block, 0] += doubled
            sums[block, 1] += newton
            sums[block, 2] += variance
            sums[block, 3] += new_newton
            sums[block, 4] += new_variance
        for each in range(len(accepted)):
            if sums[each, 2] != 0.0:  # most blocks are empty when the rest are large
                drifts = sums[each, 3] ** 2 / sums[each, 4] - sums[each, 1] ** 2 / sums[each, 2]
                odds = math.exp(sums[each, 0] + sharpness * drifts) * products[each] * sums[each, 4] / sums[each, 2]
                accepted[each] = uniform[chain, each] ** 2 < odds
        for place in range(len(areas)):
            if accepted[np.uintp(blocks[chain, place])]:
                area = np.uintp(areas[place])
                effects[chain, area] += steps[chain, place]
                for order in range(3):
                    terms[chain, order, area] = new_terms[chain, order, place]
                moved[chain] += 1
    return moved
