"""Training clips for the shipped prior: open photographs and generated pictures, set in motion.

All randomness comes from torch's global generator, which the recipe seeds.
"""

import importlib.util
import io
import math
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.functional import pil_to_tensor, to_pil_image

import rbtorch as rb

# From the scikit-image wheel, which marks each as CC0, public domain or free of known copyright.
PHOTOGRAPHS = (
    *("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "rocket.jpg"),
    *("brick.png", "grass.png", "gravel.png", "ihc.png"),
)


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def pick(count: int) -> int:
    return int(torch.randint(count, ()))


def _shrink(picture: Tensor, factor: float) -> Tensor:
    return F.interpolate(picture[None], scale_factor=factor, mode="bicubic", antialias=True)[0]


def _smooth_noise(channels: int, size: int, cells: int) -> Tensor:
    return F.interpolate(torch.randn(1, channels, cells, cells), size, mode="bicubic")[0]


def _dead_leaves(photographs: list[Tensor], size: int = 640, count: int = 2500) -> Tensor:
    """Overlapping textured discs and bars, whose statistics are close to those of photographs."""
    canvas = torch.full((3, size, size), 0.5)
    for radius in (2.5 * torch.rand(count).clamp(min=1e-4) ** -0.7).clamp(max=120).tolist():
        reach, source = math.ceil(radius), photographs[pick(len(photographs))]
        top, left = (pick(side - 2 * reach) for side in source.shape[1:])
        texture = source[:, top : top + 2 * reach, left : left + 2 * reach]
        mean = texture.mean((1, 2), keepdim=True)
        leaf = (
            mean * uniform(0.6, 1.3)
            + 0.03 * torch.randn(3, 1, 1)
            + (texture - mean) * uniform(0, 1)
        )
        x, angle = (
            torch.arange(-reach, reach) + 0.5,
            pick(2) * uniform(0, math.pi) + uniform(0, 0.1),
        )
        u = x * math.cos(angle) + x[:, None] * math.sin(angle)
        v = (x[:, None] * math.cos(angle) - x * math.sin(angle)) * log_uniform(1, radius) ** pick(2)
        shape = (torch.hypot(u, v) if pick(2) else 1.4 * torch.maximum(u.abs(), v.abs())) < radius
        top, left = pick(size - 2 * reach), pick(size - 2 * reach)
        area = canvas[:, top : top + 2 * reach, left : left + 2 * reach]
        area.copy_(torch.where(shape, leaf, area))
    return _shrink(canvas, 0.5)


def load_pictures(generated: int) -> list[Tensor]:
    """The photographs, frames of Big Buck Bunny (CC BY 3.0), and ``generated`` pictures."""
    package = importlib.util.find_spec("skimage")
    if package is None or package.origin is None:
        raise FileNotFoundError('the photographs come with scikit-image: pip install ".[training]"')
    folder = Path(package.origin).parent / "data"
    photographs = [rb.video.read(folder / name).frames[0] for name in PHOTOGRAPHS]
    bunny = rb.video.read(rb.video.sample("bigbuckbunny"), count=1).frames[0]
    photographs += [_shrink(bunny, 0.6)] * 2
    halved = [_shrink(photograph, 0.6) for photograph in photographs]
    return photographs + halved + [_dead_leaves(photographs) for _ in range(generated)]


def _film(picture: Tensor, frames: int, size: int) -> Tensor:
    """A camera that drifts, turns and shakes over a picture that itself ripples."""
    zoom, speed = uniform(0.7, 1.3), log_uniform(0.2, 8)
    x = torch.arange(size) - size / 2
    plane = torch.stack(torch.meshgrid(x, x, indexing="xy" if pick(2) else "ij"))
    plane = plane * (2 * torch.randint(2, (2, 1, 1)) - 1) * zoom
    steps = (torch.arange(frames) - frames / 2)[:, None, None, None]
    drift = speed * (torch.randn(2, 1, 1) + 0.15 * _smooth_noise(2, size, 3))
    ripple = torch.stack([_smooth_noise(2, size, 12) for _ in range(frames)])
    shake = 0.1 * speed * torch.randn(frames, 2, 1, 1)
    grid = plane + steps * drift + shake + ripple * log_uniform(0.02, 0.6)
    extent = torch.tensor(picture.shape[:0:-1])[:, None, None]
    grid = (2 * grid / extent + 1.6 * torch.rand(2, 1, 1) - 0.8).movedim(1, -1)
    clip = F.grid_sample(picture[None], grid.flatten(0, 1)[None], "bicubic", "reflection", False)
    clip = clip[0].unflatten(1, (frames, size)).transpose(0, 1)
    if pick(3) == 0:
        clip = clip[:, torch.randperm(3)]
    clip = torch.lerp(clip.mean(1, keepdim=True), clip, uniform(0.4, 1.3))
    return (clip - 0.45) * uniform(0.6, 1.3) * (1 + 0.1 * torch.randn(3, 1, 1)) + uniform(
        0.35, 0.55
    )


def _as_jpeg(frame: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    to_pil_image(frame).save(file, "JPEG", quality=quality)
    return pil_to_tensor(Image.open(file))


def random_clip(pictures: list[Tensor], frames: int, size: int) -> Tensor:
    """A background, often with something moving before it, saved as a camera would."""
    clip, front = (_film(pictures[pick(len(pictures))], frames, size) for _ in range(2))
    outline, velocity = _smooth_noise(1, 2 * size, 8) - uniform(0, 1.5), 3 * torch.randn(2)
    shifts = [(step * velocity).round().int().tolist() for step in range(frames)]
    cover = torch.stack([outline.roll(shift, (1, 2))[:, :size, :size] for shift in shifts])
    clip = torch.lerp(clip, front, (cover * 20).clamp(0, 1))
    clip = clip + uniform(0, 0.004) * torch.randn(frames, 1, size, size)
    pixels = (255 * clip).clamp(0, 255).round().byte().contiguous()
    if pick(4):
        quality = 75 + pick(24)
        pixels = torch.stack([_as_jpeg(frame, quality) for frame in pixels])
    return pixels / 255


def _shake() -> Tensor:
    """The trace of a hand that trembles."""
    path = F.interpolate(torch.randn(1, 2, 12).cumsum(2), 400, mode="linear")[0].cumsum(1)
    path = path - path.mean(1, keepdim=True)
    path = path - uniform(0, 1) * path[:, -1:] * torch.linspace(-1, 1, 400)
    path = path - path.mean(1, keepdim=True)
    reach = 3 + pick(9)
    path = path * (reach - 1) / path.abs().max()
    dots = torch.exp(
        -(((torch.arange(-reach, reach + 1) - path[..., None]) / uniform(0.5, 1.1)) ** 2)
    )
    return dots[0].T @ dots[1]


def random_blur() -> rb.deblur.Blur:
    kind, from_spec = pick(12), rb.deblur.Blur.from_spec
    if kind < 3:
        return rb.deblur.Blur(_shake())
    if kind < 6:
        return from_spec(f"motion:{uniform(4, 21)},{uniform(0, 180) if pick(2) else 90 * pick(2)}")
    if kind < 9:
        return from_spec(f"gaussian:{uniform(0.6, 3)}" if pick(4) else f"disk:{uniform(1, 6)}")
    space = torch.ones(1, 1) if pick(4) else from_spec(f"gaussian:{uniform(0.5, 1.5)}").space
    return rb.deblur.Blur(space, torch.ones((2, 3, 3, 3, 4, 5)[pick(6)]))
