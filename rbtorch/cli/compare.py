"""``rbtorch compare``."""

import argparse
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from rbtorch._common.files import check_output
from rbtorch.cli.options import (
    Subparsers,
    add_command,
    add_device,
    add_force,
    input_or_pipe,
    non_negative_int,
    positive_int,
    say_wrote,
)

if TYPE_CHECKING:
    from rbtorch.display import Viewer


def register(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "compare",
        "measure a video against a reference: PSNR, SSIM and relative error",
        "rbtorch compare original.mp4 restored.mp4 --json\n"
        "rbtorch compare shaky.mp4 sharp.mp4 --html look.html --start 300 --count 10",
    )
    parser.add_argument(
        "reference", metavar="A", type=input_or_pipe, help="the reference video or folder of frames"
    )
    parser.add_argument("video", metavar="B", type=input_or_pipe, help="the video to measure")
    parser.add_argument(
        "--peak",
        choices=("full", "paper"),
        default="full",
        help="the PSNR's peak: the full range (default), or each reference frame's largest value",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, with each frame's figures")
    page = parser.add_argument_group("a page to look at")
    page.add_argument(
        "--html",
        metavar="OUT",
        help="also write a page with a wipe, zoom and playback, which needs no network",
    )
    page.add_argument("--start", metavar="N", type=non_negative_int, help="its first frame")
    page.add_argument("--count", metavar="N", type=positive_int, help="its most frames")
    page.add_argument(
        "--max-megabytes", metavar="N", type=positive_int, help="its largest size (default: 50)"
    )
    add_force(parser)
    add_device(parser)
    parser.set_defaults(run=_compare)


def _page(arguments: argparse.Namespace) -> "Viewer | None":
    if arguments.html is None:
        if (arguments.start, arguments.count, arguments.max_megabytes) != (None, None, None):
            raise ValueError("--start, --count and --max-megabytes apply only to --html")
        return None
    from rbtorch._common.pipes import Pipe
    from rbtorch.display._viewer import MOST_MEGABYTES, PageTooLarge, page
    from rbtorch.video import probe, read_chunks

    paths, start = [arguments.reference, arguments.video], arguments.start or 0
    if any(isinstance(path, Pipe) for path in paths):
        raise ValueError("--html reads each input twice, so it takes no pipe; give a file")
    if Path(arguments.html).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--html needs a name that ends in .html, got {arguments.html}")
    check_output(arguments.html, overwrite=arguments.force, inputs=paths)
    first, second = map(probe, paths)
    if (first.width, first.height) != (second.width, second.height):
        sizes = (f"{p} is {x.width}x{x.height}" for p, x in zip(paths, (first, second)))
        raise ValueError(f"the sizes differ: {' but '.join(sizes)}")
    labels = [Path(path).name for path in paths]
    labels = labels if len({"", *labels}) == 3 else [f"{n}: {p}" for n, p in zip("AB", paths)]
    clips = [read_chunks(path, 1, start=start, count=arguments.count) for path in paths]
    count = min((first.estimated_frames or 0) - start, arguments.count or math.inf)
    limit = arguments.max_megabytes or MOST_MEGABYTES
    frames = ([a[0], b[0]] for a, b in zip(*clips))
    options = {"start": start, "peak": arguments.peak}
    try:
        return page(labels, frames, int(count), 0, fps=first.fps, max_megabytes=limit, **options)
    except PageTooLarge as error:
        way_out = "choose them with --start and --count, or raise --max-megabytes"
        raise ValueError(f"{error}; {way_out}") from None


def _compare(arguments: argparse.Namespace) -> None:
    from rbtorch.video import compare

    viewer = _page(arguments)
    result = compare(
        arguments.reference,
        arguments.video,
        peak=arguments.peak,
        device=arguments.device,
        progress=True,
    )
    if viewer is not None:
        viewer.save(arguments.html, overwrite=arguments.force)
    if arguments.json:
        overall = {name: _finite(getattr(result, name)) for name in result.per_frame}
        per_frame = {name: list(map(_finite, values)) for name, values in result.per_frame.items()}
        print(json.dumps({"frames": result.frame_count, **overall, "per_frame": per_frame}))
        return
    exact = result.per_frame["psnr"].count(math.inf)
    note = f" ({exact} of the frames {'is' if exact == 1 else 'are'} identical)" if exact else ""
    print(f"frames          {result.frame_count}")
    print(f"PSNR            {result.psnr:.2f} dB{note}")
    print(f"SSIM            {result.ssim:.4f}")
    print(f"relative error  {result.relative_error:.4f}")
    if viewer is not None:
        say_wrote(arguments.html)


def _finite(value: float) -> float | None:
    """JSON has no infinity, which is the PSNR of identical frames."""
    return value if math.isfinite(value) else None
