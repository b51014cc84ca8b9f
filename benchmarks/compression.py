"""Bytes against PSNR: .rbv beside the paper's rank-k, a per-channel t-SVD, Motion JPEG and x264.

Each clip's points go to OUT/compression-NAME.json. The table and OUT/rate-distortion.png cover
every such file in OUT, so clips can be measured one run at a time.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
import torch
from av.video.reformatter import Interpolation
from matplotlib.figure import Figure
from torch import Tensor

import rbtorch as rb

Point = tuple[float, float]  # bytes, dB
Curves = dict[str, list[Point]]

PSNRS = (30, 34, 38, 42)
RANKS = (2, 5, 10, 20, 50, 100)
PEERS = {
    "Motion JPEG": ("mjpeg", [{"qmin": str(q), "qmax": str(q)} for q in (1, 3, 6, 12, 31)]),
    "x264": ("libx264", [{"crf": str(crf), "tune": "psnr"} for crf in (12, 20, 28, 36, 46)]),
}


def quality(frames: Tensor, decoded: Tensor) -> float:
    return rb.video.psnr(frames, decoded.clamp(0, 1).mul_(255).round_().div_(255)).item()


def rbv(frames: Tensor, scratch: Path) -> Iterator[Point]:
    for psnr in PSNRS:
        size = rb.compress.write(scratch / "a.rbv", frames, psnr=psnr, overwrite=True).size
        yield size, quality(frames, rb.compress.read(scratch / "a.rbv").frames)


def paper(frames: Tensor) -> Iterator[Point]:
    """Algorithm 2 at two bytes a number, as --rank stores it; one SVD serves every rank."""
    count, _, height, width = frames.shape
    u, s, vh = rb.linalg.slice_svd(rb.from_rgb(frames))
    for k in (k for k in RANKS if k <= min(height, width)):
        slices = (u[..., :k] * s[..., None, :k]) @ vh[..., :k, :]
        decoded = rb.to_rgb(rb.transforms.from_spectrum(slices))
        yield 2 * 4 * k * (height + width) * count, quality(frames, decoded)


def per_channel(frames: Tensor) -> Iterator[Point]:
    """A real t-SVD of red, of green and of blue, at two bytes a number."""
    count, _, height, width = frames.shape
    u, s, vh = torch.linalg.svd(torch.fft.rfft(frames, dim=0).mT, full_matrices=False)
    for k in (k for k in RANKS if k <= min(height, width)):
        slices = ((u[..., :k] * s[..., None, :k]) @ vh[..., :k, :]).mT
        decoded = torch.fft.irfft(slices, count, dim=0)
        yield 2 * 3 * k * (height + width) * count, quality(frames, decoded)


def peer(frames: Tensor, name: str, scratch: Path) -> Iterator[Point]:
    """In 4:2:0, converted with exact rounding both ways so that no bias counts against the peer."""
    codec, settings = PEERS[name]
    layout, levels = ("yuvj420p", "JPEG") if codec == "mjpeg" else ("yuv420p", "MPEG")
    exact = Interpolation.AREA | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INP
    arrays = (255 * frames).round().byte().permute(0, 2, 3, 1).contiguous().numpy()
    pictures = [
        av.VideoFrame.from_ndarray(array).reformat(
            format=layout, dst_colorspace="ITU601", dst_color_range=levels, interpolation=exact
        )
        for array in arrays
    ]
    for options in settings:
        with av.open(str(scratch / "peer.mkv"), "w") as container:
            stream = container.add_stream(codec, rate=25, options=options)
            assert isinstance(stream, av.VideoStream)
            context = stream.codec_context
            context.height, context.width, context.pix_fmt = *arrays.shape[1:3], layout
            context.thread_count = 1  # slices for threads would cost bytes
            for picture in [*pictures, None]:
                container.mux(stream.encode(picture))
        size = (scratch / "peer.mkv").stat().st_size
        yield size, quality(frames, rb.video.read(scratch / "peer.mkv").frames)


def measure(frames: Tensor, codecs_only: bool) -> Curves:
    with tempfile.TemporaryDirectory() as folder:
        curves = {
            ".rbv": rbv(frames, Path(folder)),
            "paper's rank k": paper(frames),
            "per-channel t-SVD": per_channel(frames),
            **{name: peer(frames, name, Path(folder)) for name in PEERS},
        }
        if codecs_only:
            curves = {name: curves[name] for name in (".rbv", *PEERS)}
        return {name: sorted(points) for name, points in curves.items()}


def excerpt(path: Path, start: int, count: int) -> Tensor:
    """Cut to the even size that 4:2:0 needs."""
    info, frames = rb.video.probe(path), rb.video.read(path, start, count).frames
    return frames[..., : info.height // 2 * 2, : info.width // 2 * 2]


def generated() -> Tensor:
    t, c, y, x = torch.meshgrid(*map(torch.arange, (6, 3, 32, 48)), indexing="ij")
    return (128 + 100 * torch.sin((x + t) / 5 + c) * torch.cos(y * x / 200)).round() / 255


def size_at(points: list[Point], psnr: float) -> str:
    sizes, decibels = np.array(points).T
    if not decibels.min() <= psnr <= decibels.max():
        return "out of range"
    return f"{np.exp(np.interp(psnr, decibels, np.log(sizes))) / 1000:,.1f}"


def report(out: Path) -> None:
    results = [json.loads(path.read_text()) for path in sorted(out.glob("compression-*.json"))]
    names = list(results[0]["curves"])
    print("| clip | dB | " + " | ".join(f"{name}, kB" for name in names) + " |")
    print("| --- " * (2 + len(names)) + "|")
    figure = Figure(figsize=(4.4 * len(results), 3.9), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, result in zip(panels, results):
        count, _, height, width = result["shape"]
        for psnr in (33, 40):
            sizes = " | ".join(size_at(points, psnr) for points in result["curves"].values())
            print(f"| {result['clip']} | {psnr} | {sizes} |")
        for (name, points), marker in zip(result["curves"].items(), "osv^D"):
            sizes, decibels = np.array(points).T
            bits = 8 * sizes / (count * height * width)
            axes.semilogx(bits, decibels, marker=marker, markersize=4, label=name)
        title = f"{result['clip']}, {width}×{height}, {count} frames"
        axes.set(title=title, xlabel="bits a pixel", ylim=(24, 46))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("PSNR in RGB, dB")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(out / "rate-distortion.png", dpi=80, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, nargs="?", help="a folder of videos or frame folders")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the clips to measure")
    parser.add_argument("--frames", type=int, default=64)
    parser.add_argument("--start", type=int, default=0)
    parser.add_argument("--codecs-only", action="store_true", help="skip the two whole-frame SVDs")
    parser.add_argument("--tiny", action="store_true", help="a quick check on a generated clip")
    options = parser.parse_args()
    if not options.tiny and options.clips is None:
        parser.error("give a folder of clips, or --tiny")
    options.out.mkdir(parents=True, exist_ok=True)
    for path in [Path("generated")] if options.tiny else sorted(options.clips.iterdir()):
        if options.only is None or path.stem in options.only:
            frames = generated() if options.tiny else excerpt(path, options.start, options.frames)
            curves = measure(frames, options.codecs_only)
            result = {"clip": path.stem, "shape": frames.shape, "curves": curves}
            (options.out / f"compression-{path.stem}.json").write_text(json.dumps(result))
    report(options.out)


if __name__ == "__main__":
    main()
