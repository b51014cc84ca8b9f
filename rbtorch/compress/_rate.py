"""Finding the quantiser's step that meets a goal, in few passes over a chunk."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

_MOST_TRIES, _ENOUGH_TRIES = 12, 7  # with none that meets the goal, and with one


class Goal(NamedTuple):
    window: float  # the most slack that needs no further search
    slope: float  # about how the slack changes when the step doubles


class Trial(NamedTuple, Generic[T]):
    step: int
    slack: float  # by how much it beats the goal
    result: T

    def is_better_than(self, other: "Trial[T] | None") -> bool:
        return other is None or (self.slack < 0, abs(self.slack)) <= (
            other.slack < 0,
            abs(other.slack),
        )


def search(
    attempt: Callable[[int], Trial[T]], goal: Goal, start: float, least: int, most: int
) -> tuple[Trial[T], int | None]:
    """By the secant method: the best trial, and the bound if the answer lies beyond one."""
    misses: dict[int, float] = {}
    best = None
    while (step := min(max(round(start), least), most)) not in misses:
        trial = attempt(step)
        best = trial if trial.is_better_than(best) else best
        assert best is not None
        misses[step] = miss = min(trial.slack, 30 * goal.window) - 0.4 * goal.window
        tries = _MOST_TRIES if best.slack < 0 else _ENOUGH_TRIES
        if 0 <= trial.slack <= goal.window or len(misses) >= tries:
            return best, None
        del trial
        if across := [other for other in misses if misses[other] * miss < 0]:
            other = min(across, key=lambda other: abs(math.log(other / step)))
            start = step * (other / step) ** min(max(miss / (miss - misses[other]), 0.1), 0.9)
        else:  # each step is longer, in case the slope is flatter than expected
            start = step * 2 ** min(-miss / goal.slope * 1.5 ** (len(misses) - 1), 32)
    assert best is not None
    return best, None if least <= start <= most else step
