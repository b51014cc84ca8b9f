"""The flow between neighbouring frames, how far to trust it, and where the clip is cut."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.checks import require_finite
from rbtorch._common.pooling import shrunk
from rbtorch._restoring.noise import medians
from rbtorch.deblur._blind.grids import (
    FLOW_CELL,
    TREMOR_TIME,
    brightness_ratio,
    length,
)
from rbtorch.motion import optical_flow, warp
from rbtorch.motion._flow import FlowMethod

Flow: TypeAlias = FlowMethod | Callable[[Tensor, Tensor], Any]

# Of aligned neighbours within one shot. Chance adds the second, over the root of the cells.
_LEAST_LIKENESS, _BY_CHANCE = 0.11, 4
_REPEAT_SHARE, _LONGEST_REPEAT = 0.1, 3  # of the change between the frames around; frames
_LEAST_STEP, _LONGEST_SPAN, _SPAN_TOLERANCE = 0.5, 3, 0.3  # pixels; frames; of the step


class Tracks(NamedTuple):
    """Dimension 1 is the direction: to the next frame, then to the previous one.

    Attributes:
        flows: ``(T, 2, 2, H / 4, W / 4)``, in pixels of the full frame.
        errors: ``(T, 2, 1, H / 4, W / 4)``: by how many pixels the flow back misses its start.
        linked: ``(T, 2)``: whether that neighbour exists and is of the same shot.
        spans: ``(T, 2)``: how many frames' time each flow covers. A dropped frame makes that 2.
        tremor_time: the prior on the motion between the frames.
    """

    flows: Tensor
    errors: Tensor
    linked: Tensor
    spans: Tensor
    tremor_time: float = TREMOR_TIME

    def speeds(self) -> Tensor:
        """``(T,)``: how far most of each frame moves to a neighbour, in pixels."""
        steps = medians(self.flows.detach()[..., ::4, ::4].flatten(3)).norm(dim=2)
        return steps.sum(1) / self.linked.sum(1).clamp(min=1)

    def select(self, frames: slice) -> "Tracks":
        flows, errors, linked, spans = (field[frames] for field in self[:4])
        return Tracks(flows, errors, linked, spans, self.tremor_time)


def _detail(luma: Tensor) -> Tensor:
    return luma - F.avg_pool2d(luma, 5, 1, 2, count_include_pad=False)


def _likeness(first: Tensor, aligned: Tensor, flow: Tensor, error: Tensor) -> Tensor:
    """The correlation of the detail, counted only where the flows both ways agree."""
    first, aligned = _detail(first), _detail(aligned)
    agreed = error < FLOW_CELL / 2 + 0.15 * length(flow)
    energies = [(x.square().mean((1, 2, 3)) + 1e-8) for x in (first, aligned)]
    return (first * aligned * agreed).mean((1, 2, 3)) / (energies[0] * energies[1]).sqrt()


def _own_flows(flow: Callable[[Tensor, Tensor], Any], frames: Iterable[Tensor]) -> list[Tensor]:
    """Forward and backward, in cells. A pair at a time, which bounds a network's memory."""
    found = []
    for first, second in pairwise(frame.expand(3, -1, -1) for frame in frames):
        given = flow(torch.stack([first, second]), torch.stack([second, first]))
        given = given[-1] if isinstance(given, list | tuple) and given else given
        if not isinstance(given, Tensor) or given.shape != (2, 2, *first.shape[1:]):
            shape = tuple(given.shape) if isinstance(given, Tensor) else type(given).__name__
            raise ValueError(f"flow must return a tensor {(2, 2, *first.shape[1:])}, got {shape}")
        require_finite("the result of flow", given)
        found.append(shrunk(given.to(first), FLOW_CELL) / FLOW_CELL)
    return [*torch.stack(found, 1)]


def track(luma: Tensor, flow: Flow = "dis", frames: Iterable[Tensor] = ()) -> Tracks:
    """For ``(T, 1, H, W)`` with sides that four divides. A user's function gets the ``frames``."""
    small = shrunk(luma, FLOW_CELL)
    count, _, height, width = small.shape
    flows, errors = (small.new_zeros(count, 2, n, height, width) for n in (2, 1))
    linked = torch.zeros(count, 2, dtype=torch.bool, device=luma.device)
    if count > 1:
        early, late = small[:-1], small[1:]
        late = late * brightness_ratio(early, late)
        if callable(flow):
            forward, backward = _own_flows(flow, frames)
        else:
            forward, backward = (
                optical_flow(*pair, method=flow) for pair in ((early, late), (late, early))
            )
        flows[:-1, 0], flows[1:, 1] = FLOW_CELL * forward, FLOW_CELL * backward
        errors[:-1, 0] = FLOW_CELL * length(forward + warp(backward, forward))
        errors[1:, 1] = FLOW_CELL * length(backward + warp(forward, backward))
        aligned = warp(late, forward)
        likeness = _likeness(early, aligned, flows[:-1, 0], errors[:-1, 0])
        linked[:-1, 0] = linked[1:, 1] = (
            likeness > _LEAST_LIKENESS + _BY_CHANCE / (height * width) ** 0.5
        )
    keep = linked[..., None, None, None]
    flows, errors = flows * keep, errors * keep
    return Tracks(flows, errors, linked, _spans(flows.detach(), errors.detach()))


def _spans(flows: Tensor, errors: Tensor) -> Tensor:
    """A drop shows as a step that is everywhere the same multiple of the steps on both sides."""
    steps = flows * flows.new_tensor([1, -1])[:, None, None, None]
    weights = 1 / (1 + errors.sum(1, keepdim=True).square())

    def size(vectors: Tensor) -> Tensor:
        return (length(vectors) * weights).sum((2, 3, 4)) / weights.sum((2, 3, 4))

    sizes = size(steps)
    multiples = (sizes / sizes.flip(1).clamp(min=_LEAST_STEP)).round().clamp(1, _LONGEST_SPAN)
    misfits = size(steps - multiples[..., None, None, None] * steps.flip(1))
    multiples = multiples.where(misfits < _SPAN_TOLERANCE * sizes, 1)
    found = torch.ones_like(multiples)
    found[:-1, 0] = found[1:, 1] = multiples[:-1, 0].minimum(multiples[1:, 1])
    return found


def shots(linked: Tensor) -> list[slice]:
    starts = [0, *(1 + (~linked[:-1, 0]).nonzero()[:, 0]).tolist(), len(linked)]
    return [slice(start, stop) for start, stop in pairwise(starts)]


def is_repeat(luma: Tensor) -> list[bool]:
    """Whether each frame shows the one before it again, as after a change of frame rate."""
    changes = shrunk(luma, FLOW_CELL).diff(dim=0).square().mean((1, 2, 3)).sqrt().tolist()
    repeats = [False]
    for t, change in enumerate(changes):
        sides = changes[max(0, t - _LONGEST_REPEAT) : t], changes[t + 1 : t + 1 + _LONGEST_REPEAT]
        # Near an end of the clip, one side may hold nothing but repeats.
        longest = max(map(len, sides))
        around = min((max(side) for side in sides if side and len(side) == longest), default=0)
        repeats.append(change <= _REPEAT_SHARE * around)
    return repeats
