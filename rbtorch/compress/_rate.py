"""Finding the quantiser steps that meet a goal, in little more than one pass.

A chunk is coded batch by batch. Each batch is a fair sample of the picture, so those already
coded predict the rest, and each new step corrects the error so far.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbtorch.compress._chunk import Batch, Chunk
from rbtorch.compress._tiles import MAX_STEP, Array

_FINEST, _COARSEST = 2.0, math.log2(MAX_STEP)  # log2 of the step


@dataclass(frozen=True)
class Goal:
    """What to aim for.

    Attributes:
        cost: what a batch uses up.
        slack: from the summed costs of all batches, by how much the goal is beaten.
        window: the most slack that needs no further search.
        exponent: costs grow about as the step to this power.
    """

    cost: Callable[[Batch], Array]
    slack: Callable[[Array], float]
    window: float
    exponent: float


class _Trial(NamedTuple):
    octave: float
    cost: Array
    result: Batch


class Search:
    def __init__(self, chunk: Chunk, goal: Goal) -> None:
        self._chunk, self._batches, self._goal = chunk, len(chunk.batches), goal
        self._trials: list[_Trial] = []

    @property
    def step(self) -> float:
        """The typical step so far."""
        return 2 ** self._mean_octave()

    def start(self, step: float) -> Batch:
        """Code the first batch until it would about meet the goal if all were like it."""
        octave = math.log2(step)
        for _ in range(4):
            trial = self._try(0, octave)
            change = self._solve(0.0, trial.cost * self._batches, 2)
            if abs(change) < 0.3:
                break
            octave = trial.octave + change
        self._trials = [trial]
        return trial.result

    def finish(self) -> list[Batch]:
        """Every batch's result. If the goal is out of reach, those that come nearest."""
        while len(self._trials) < self._batches:
            self._trials.append(self._try(len(self._trials), self._predict()))
        self._refine()
        return [trial.result for trial in self._trials]

    def _try(self, batch: int, octave: float) -> _Trial:
        octave = min(max(octave, _FINEST), _COARSEST)
        result = self._chunk.code(batch, round(2**octave))
        return _Trial(octave, self._goal.cost(result), result)

    def _mean_octave(self) -> float:
        return sum(trial.octave for trial in self._trials) / len(self._trials)

    def _scaled(self, trial: _Trial, octave: float) -> Array:
        return trial.cost * 2 ** (self._goal.exponent * (octave - trial.octave))

    def _solve(self, fixed: Array | float, free: Array, reach: float) -> float:
        """The change in octaves, at most ``reach``, to the ``free`` costs that meets the goal."""
        low, high = -reach, reach
        for _ in range(16):
            middle = (low + high) / 2
            slack = self._goal.slack(fixed + free * 2 ** (self._goal.exponent * middle))
            go_coarser = (slack > self._goal.window / 3) == (self._goal.exponent > 0)
            low, high = (middle, high) if go_coarser else (low, middle)
        return middle

    def _predict(self) -> float:
        done, centre = len(self._trials), self._mean_octave()
        typical = np.mean([self._scaled(trial, centre) for trial in self._trials], axis=0)
        spent = np.sum([trial.cost for trial in self._trials], axis=0)
        return centre + self._solve(spent, typical * (self._batches - done), 0.6)

    def _refine(self) -> None:
        """Code batches again, in turn, until the total is in the window; keep the best total."""
        safe = _FINEST if self._goal.exponent > 0 else _COARSEST
        best, best_slack = None, math.inf
        gain, last_change = 1.0, 0.0
        for turn in range(40 * self._batches):
            total = np.sum([trial.cost for trial in self._trials], axis=0)
            slack = self._goal.slack(total)
            if 0 <= slack < best_slack or (best is None and slack == math.inf):
                best, best_slack = list(self._trials), slack
            end = safe if slack < 0 else _FINEST + _COARSEST - safe
            stuck = all(trial.octave == end for trial in self._trials)
            weary = best is not None and turn >= 8 + 4 * self._batches
            if best_slack <= self._goal.window or stuck or weary:
                break
            batch = turn % self._batches
            trial = self._trials[batch]
            change = self._solve(total - trial.cost, trial.cost, 0.3)
            # The model of the costs is rough: be bolder while it falls short, and shyer after
            # it overshoots.
            if change * last_change < 0:
                gain /= 2
            elif batch == 0 and turn:
                gain *= 1.6
            last_change = change
            self._trials[batch] = self._try(batch, trial.octave + gain * change)
        self._trials = best or self._trials
