"""A kernel for the whole picture, then for each cell the one that explains it best."""

from itertools import chain, product

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.checks import require_count
from rbtorch._common.clips import as_clip
from rbtorch._common.progress import progress_bar
from rbtorch._kernels.devices import cpu_as_default
from rbtorch._kernels.kernel import without_autocast
from rbtorch._restoring.masks import dilated
from rbtorch._restoring.noise import estimate_noise
from rbtorch.deblur._estimation.bars import picture_area
from rbtorch.deblur._estimation.noise import block_noise
from rbtorch.deblur._estimation.shake import kernels, pyramid
from rbtorch.deblur._estimation.shake.pyramid import Region, Shake
from rbtorch.deblur._physics.blur import LARGEST_SIDE
from rbtorch.deblur._physics.grid import GridBlur
from rbtorch.deblur._physics.operators import as_weights, smooth_fill

_LEAST_SIDE, _SIDE_PER_RADIUS, _CELL_PER_RADIUS = 64, 14, 12
_STARTS, _MORE_STARTS, _WHITE = (1, 0.6), (0.78, 0.88), 0.99
_CONTRAST, _MOST_GAIN = 0.2, 8  # a dark or hazy picture is stretched to that standard deviation
_MOST_CODEC_NOISE = 0.003  # more makes the kernels coarse
_LEAST_CELL, _CELL_PER_REACH, _MOST_CELLS, _CELL_OVERLAP = 130, 6, 4, 0.3
_LEAST_DEVIATION = 1.0  # pixels; every photograph is about this soft
_SHARP_STEP = 0.62  # the highest step over two pixels, as a share of that over eight
# In nats a slope: what a blur must explain beyond none, and a cell's own beyond the picture's.
_BLUR_COST, _OWN_COST = 0.04, 0.03
_SHORT = 4  # a standard deviation in pixels; a longer kernel that is wrong loses by far
_GAP_COST, _SLIGHT = 0.01, 0.03  # for a kernel with more than that share of its sum apart
# A cell seeks no other kernel if it gains this much from the picture's, and would hardly resize it.
_WELL_EXPLAINED, _STEADY = 0.12, 0.2
_ROUND, _STRAIGHT = 0.92, 0.3  # a likeness to a lens; a kernel's width over its length
# What a lens must explain, over what a free kernel does. One with a round core fits a codec's
# errors and the scene's lines too, and a long thin one is underrated.
_ENOUGH_FOR_A_LENS, _ROUND_CORE = (1.1, 0.5), 0.65
_NONE = Shake(torch.ones(1, 1, device="cpu", dtype=torch.float32), 1)
_PEAK_COST = 0.12  # times the highest tap: a scene's own grain can pass for a slight blur


def _is_sharp(region: Region) -> bool:
    """Whether some edge is steep in every direction, or else there is nothing to see."""
    luma, known = (F.avg_pool2d(x[None], 2, 1)[0] for x in region[:2])
    known = known.floor()

    def highest(down: int, across: int) -> Tensor:
        steps = (
            (luma.roll((down, across), (0, 1)) - luma) * known * known.roll((down, across), (0, 1))
        )
        return steps[8:, 8:-8].abs().max()

    directions = (0, 1), (1, 0), (1, 1), (1, -1)
    return all(highest(2 * y, 2 * x) >= _SHARP_STEP * highest(8 * y, 8 * x) for y, x in directions)


def _extent(shake: Shake) -> float:
    return kernels.deviations(shake.kernel)[1].item() / shake.scale


def _is_blur(shake: Shake) -> bool:
    return _extent(shake) > _LEAST_DEVIATION


def _best(region: Region, costs: list[tuple[Shake, float]]) -> tuple[Shake | None, float]:
    """And what it gains over no blur. None if no blur is worth its cost."""
    if not (costs := [(shake, cost) for shake, cost in costs if _is_blur(shake)]):
        return None, 0
    none, *others = pyramid.surprises(region, [_NONE, *(x for x, _ in costs)])
    least, index = min((x + cost, n) for n, (x, (_, cost)) in enumerate(zip(others, costs)))
    best = costs[index][0]
    penalty = _BLUR_COST * min(1, _SHORT / _extent(best)) + _PEAK_COST * best.kernel.max().item()
    gain = none - least - penalty
    return best if gain > 0 else None, gain


def _cells(size: torch.Size, reach: float) -> list[list[slice]]:
    """The rows and the columns that each cell is estimated from."""
    side = max(_LEAST_CELL, _CELL_PER_REACH * reach, max(size) / _MOST_CELLS)
    spans = []
    for pixels in size:
        count = max(1, round(pixels / side - 0.2))
        ends = ((n - _CELL_OVERLAP, n + 1 + _CELL_OVERLAP) for n in range(count))
        spans.append([slice(*(max(0, round(x * pixels / count)) for x in span)) for span in ends])
    return spans


def _is_round(shake: Shake, likeness: float = _ROUND) -> bool:
    return kernels.nearest_lens(shake.kernel)[1] > likeness


def _is_enough(region: Region, lens: Shake, shake: Shake) -> bool:
    none, own, simple = pyramid.surprises(region, [_NONE, shake, lens])
    share = _ENOUGH_FOR_A_LENS[_is_round(shake, _ROUND_CORE)]
    return none - simple >= share * (none - own)


def _with_connected(shake: Shake) -> list[tuple[Shake, float]]:
    """A kernel in several parts competes with its main part, at a cost."""
    main = kernels.connected(shake.kernel)
    if shake.kernel[main == 0].sum() < _SLIGHT:
        return [(shake, 0)]
    return [(shake, _GAP_COST), (shake._replace(kernel=kernels.cleaned(main)), 0)]


def _of_picture(region: Region, most_radius: float) -> Shake | None:
    """A search that starts at too coarse a scale can stray, so a second one starts lower.

    If the two find unlike blurs, the picture is a hard one, and gets more.
    """
    if _is_sharp(region):
        return None
    found = [pyramid.search(region, share * most_radius) for share in _STARTS]
    shorter, longer = sorted(map(_extent, found))
    if shorter > 2 * _LEAST_DEVIATION and longer > (1 + _STEADY) * shorter:
        found += [pyramid.search(region, share * most_radius) for share in _MORE_STARTS]
    best = _best(region, [*chain(*map(_with_connected, found))])[0]
    if best is None or not _is_round(best):
        return best
    lens = Shake(kernels.nearest_lens(best.kernel)[0], best.scale, is_lens=True)
    return lens if _is_enough(region, lens, best) else best


def _of_cell(cell: Region, most_radius: float, whole: Shake | None) -> Shake | None:
    if min(cell.luma.shape) < _LEAST_SIDE or (not whole and _is_sharp(cell)):
        return None
    costs = [(whole, -_BLUR_COST)] if whole else []
    if whole:
        adapted = pyramid.polished(cell, whole)
        costs.append((adapted, _OWN_COST - _BLUR_COST))
        best, gain = _best(cell, costs)
        if gain > _WELL_EXPLAINED and abs(_extent(adapted) / _extent(whole) - 1) < _STEADY:
            return best
    own = pyramid.search(cell, min(most_radius, cell.luma.numel() ** 0.5 / _CELL_PER_RADIUS))
    # A soft background is no fault, and a thing that moves by itself leaves a straight streak.
    for shake, cost in _with_connected(own):
        across, along = kernels.deviations(shake.kernel)
        if across < _STRAIGHT * along:
            costs.append((shake, cost + (_OWN_COST - _BLUR_COST if whole else 3 * _OWN_COST)))
        elif whole and not _is_round(shake):
            costs.append((shake, cost + _OWN_COST))
    return _best(cell, costs)[0]


def _region(picture: Tensor, weights: Tensor | None) -> Region:
    known = torch.zeros_like(picture[:, 0])
    area = picture_area(picture) if weights is None else (slice(None), slice(None))
    known[..., *area] = 1 if weights is None else weights[:, 0]
    noise = estimate_noise((picture.mean(1) * (known > 0))[None])
    # JPEG removes the grain that this reads, and its own errors would then refute every kernel.
    noise = max(noise, min(block_noise(picture[0]), _MOST_CODEC_NOISE))
    known = known * ~dilated(picture.amax(1) > _WHITE, 1)
    luma = smooth_fill(picture.mean(1, keepdim=True), (known[:, None] > 0).float())
    gain = (_CONTRAST / luma.std(correction=0)).clamp(1, _MOST_GAIN).item()
    return Region(gain * luma[0, 0], known[0], gain * noise)


def _as_grid(shakes: list[Shake | None], shape: tuple[int, int]) -> Tensor:
    """Each is centred on its centroid, so that the cells of the result line up."""
    found = []
    for shake in shakes:
        kernel = torch.ones(1, 1) if shake is None else shake.at(1)
        radius = min(kernels.reach(kernel) + 1, LARGEST_SIDE // 2)
        found.append(kernel if shake is None else kernels.centred(kernel, radius))
    radius = max(map(kernels.reach, found))
    return torch.stack([kernels.with_radius(x, radius) for x in found]).unflatten(0, shape)


def explains_better(picture: Tensor, shake: Tensor, lens: Tensor) -> bool:
    """Whether a kernel found in ``picture`` is likelier than a lens's, which is simpler."""
    with torch.no_grad(), cpu_as_default(), without_autocast(torch.device("cpu")):
        found, plain = (Shake(kernel.cpu().float(), 1) for kernel in (shake, lens))
        region = _region(picture[None].cpu().float(), None)
        return _is_blur(found) and not _is_enough(region, plain, found)


def estimate_shake(
    picture: Tensor,
    *,
    size: int | None = None,
    varying: bool = True,
    defocus: bool = True,
    weights: Tensor | None = None,
    progress: bool = False,
) -> GridBlur:
    """The blur of one photograph, from the photograph alone.

    The kernel is found from a coarse scale to a fine one, and kept only where it explains the
    picture better than no blur does. A sharp picture gives kernels of one tap, as does one with a
    side under 64 pixels. It runs on the CPU, and has no gradient; the result can be trained.

    Args:
        picture: ``(3 or 1, H, W)``, or a clip of one frame.
        size: the longest blur to look for, in pixels. By default it is a seventh of the picture's
            side, and it is at most 257.
        varying: give each of up to 4 × 4 cells its own kernel, as a turning camera or a moving
            object needs. Otherwise there is one, which takes a fraction of the time.
        defocus: accept a round kernel too, if no part of the picture is sharp.
        weights: as in :meth:`Deblurrer.forward`. Clipped lights never count.
        progress: show a bar.

    Example:
        >>> frame = rb.video.read(rb.video.sample("bigbuckbunny"), 40, 1).frames
        >>> sharp = torch.nn.functional.avg_pool2d(frame, 3)
        >>> blurred = rb.deblur.blur(sharp, "motion:13,30", noise=0.003)
        >>> restored = rb.deblur.Deblurrer(rb.deblur.estimate_shake(blurred)).restore(blurred)
        >>> bool(rb.video.psnr(sharp, restored) > rb.video.psnr(sharp, blurred) + 2)
        True
    """
    given = picture[None] if isinstance(picture, Tensor) and picture.ndim == 3 else picture
    if len(given := as_clip("picture", given, grey=True).detach()) != 1:
        raise ValueError(f"picture must be one frame, got {len(given)}; take video[t]")
    if size is not None:
        require_count("size", size, least=3, most=LARGEST_SIDE)
    if given.is_meta or min(given.shape[2:]) < _LEAST_SIDE:
        return GridBlur(given.new_ones(1, 1, 1, 1))
    with torch.no_grad(), cpu_as_default(), without_autocast(torch.device("cpu")):
        picture = given.cpu().float()
        region = _region(picture, as_weights(weights, picture))
        radius = size / 2 if size else region.luma.numel() ** 0.5 / _SIDE_PER_RADIUS
        radius = min(radius, LARGEST_SIDE // 2)
        with progress_bar(None, "finding the shake", enabled=progress, unit="cell") as bar:
            whole = _of_picture(region, radius)
            rows, columns = _cells(given.shape[2:], kernels.reach(whole.at(1)) if whole else 0)
            cells = [region.part(*area) for area in product(rows, columns)]
            if whole and whole.is_lens and (not defocus or any(map(_is_sharp, cells))):
                whole = None
            if not varying or len(cells) == 1 or (whole and whole.is_lens):
                return GridBlur(_as_grid([whole], (1, 1)).to(given))
            bar.total, shakes = len(cells), []
            for cell in cells:
                shakes.append(_of_cell(cell, radius, whole))
                bar.update()
        return GridBlur(_as_grid(shakes, (len(rows), len(columns))).to(given))
