"""The anchored scheme's passes over the rows. `mcmc/schemes/anchored.py` and `kernels/births.py` give the rules."""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel

_LONG_ODDS = -10.0
"""Under these log odds, a uniform nearly always rules out a birth with no exponential."""


@kernel
def highest(priorities: ndarray, labels: ndarray, out: ndarray) -> None:
    for chain in range(len(labels)):
        for row in range(labels.shape[1]):
            slot = np.uintp(labels[chain, row])
            if priorities[chain, row] > out[chain, slot]:
                out[chain, slot] = priorities[chain, row]


@kernel
def below(priorities: ndarray, anchors: ndarray, slots: ndarray, out: ndarray) -> None:
    for chain in range(len(slots)):
        for row in range(slots.shape[1]):
            out[chain, row] = priorities[chain, row] < anchors[chain, np.uintp(slots[chain, row])]


@kernel
def choose_births(labels: ndarray, sizes: ndarray, choices: tuple, openings: tuple, start: int, results: tuple) -> None:
    (picks, log_totals, priorities, anchors), (log_densities, uniform, log_rate) = choices, openings
    born, joins, counts = results
    for chain in range(len(labels)):
        births = deaths = clusters = 0
        for row in range(labels.shape[1]):
            own, place = np.uintp(labels[chain, row]), row - start
            alone = single = sizes[chain, own] == 1
            if 0 <= place < uniform.shape[1]:
                odds = (log_densities[chain, place] - log_totals[chain, row]) + log_rate[chain]
                if odds < _LONG_ODDS and uniform[chain, place] > math.exp(_LONG_ODDS):
                    alone = False
                else:
                    alone = uniform[chain, place] < 1 / (1 + math.exp(-odds))
            movable = priorities[chain, row] < anchors[chain, own]
            is_welcome = priorities[chain, row] < anchors[chain, np.uintp(picks[chain, row])]
            is_born, is_joining = alone & movable, (not alone) & (movable | single) & is_welcome
            born[chain, row], joins[chain, row] = is_born, is_joining
            births, deaths = births + is_born, deaths + (is_joining & single)
        for slot in range(sizes.shape[1]):
            clusters += sizes[chain, slot] > 0
        counts[0, chain], counts[1, chain] = births, clusters + births - deaths
