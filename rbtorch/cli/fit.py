"""``rbtorch fit`` and ``rbtorch finetune``."""

import argparse
from contextlib import nullcontext
from mimetypes import guess_type
from pathlib import Path
from typing import Any

from rbtorch._common.files import PICTURE_SUFFIXES, StrPath, atomic_output, check_output, sibling
from rbtorch._common.locks import sole_job
from rbtorch.cli.options import (
    PLOT_SUFFIXES,
    Subparsers,
    add_command,
    add_device,
    add_force,
    non_negative_float,
    non_negative_int,
    positive_float,
    positive_int,
    require_a_choice_to_resume,
    say_wrote,
)


def _filter_name(text: str) -> str:
    if not text.endswith(".safetensors") or Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"expected a file ending in .safetensors, got {text!r}")
    return text


def _add_pair(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sharp", metavar="SHARP", help="a sharp video or folder of frames")
    parser.add_argument("blurred", metavar="BLURRED", help="the same frames, blurred")
    parser.add_argument(
        "-o", "--output", type=_filter_name, required=True, help="the .safetensors file to write"
    )
    parser.add_argument(
        "--start", metavar="N", type=non_negative_int, default=0, help="skip this many frames"
    )
    parser.add_argument(
        "--count",
        metavar="N",
        type=positive_int,
        default=64,
        help="use at most this many frames, which are held in memory (default: 64)",
    )
    add_force(parser)
    add_device(parser)


def register(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "fit",
        "fit a deblurring filter to a sharp and blurred pair",
        "rbtorch fit sharp.mp4 blurred.mp4 -o lens.safetensors --plot kernel.png",
    )
    _add_pair(parser)
    parser.add_argument(
        "--method",
        choices=("default", "paper", "uniform"),
        default="default",
        help="default keeps the better of the uniform and the blind filter; paper is Algorithm 3, "
        "which does not carry over to other clips",
    )
    parser.add_argument(
        "--ridge",
        type=non_negative_float,
        default=0.0,
        help="draws the paper's filter toward the identity (default: 0)",
    )
    parser.add_argument("--plot", metavar="PICTURE", help="draw the kernel to this file")
    parser.set_defaults(run=_fit, too_large="lower --count")

    parser = add_command(
        subparsers,
        "finetune",
        "improve a filter by autograd, on a pair or on two folders of clips with matching names. "
        "A log (.csv), a curve (.png) and, until the end, "
        "a checkpoint are written beside the output",
        "rbtorch finetune lens.safetensors sharp.mp4 blurred.mp4 -o tuned.safetensors --minutes 10",
    )
    parser.add_argument(
        "filter",
        metavar="FILTER",
        help="a file from fit or finetune, or 'blind' for the shipped blind filter",
    )
    _add_pair(parser)
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--steps", metavar="N", type=positive_int, help="default: 1000")
    length.add_argument("--minutes", metavar="M", type=positive_float, help="train this long")
    parser.add_argument("--lr", type=positive_float, help="the peak learning rate")
    parser.add_argument(
        "--batch-size", metavar="N", type=positive_int, help="crops a step in each process"
    )
    parser.add_argument("--seed", metavar="N", type=non_negative_int, help="of the crops")
    parser.add_argument("--resume", action="store_true", help="continue a run that was stopped")
    parser.set_defaults(run=_finetune, too_large="lower --count or --batch-size")


def _read(path: StrPath, arguments: argparse.Namespace, device: Any) -> Any:
    from rbtorch import video

    return video.read(path, arguments.start, arguments.count).frames.to(device)


def _clips(path: str) -> dict[str, Path]:
    """By name, if ``path`` is a folder of videos or of folders of frames."""
    entries = sorted(Path(path).glob("[!.]*")) if Path(path).is_dir() else []
    if any(entry.suffix.lower() in PICTURE_SUFFIXES for entry in entries):
        return {}
    clips: dict[str, Path] = {}
    for entry in entries:
        if (
            entry.is_dir()
            or (guess_type(entry.name)[0] or "").startswith("video")
            or entry.suffix.lower() in (".mkv", ".ts", ".mts", ".m4v")
        ):
            name = entry.name if entry.is_dir() else entry.stem
            if clips.setdefault(name, entry) != entry:
                raise ValueError(f"{clips[name]} and {entry} have one name, so neither pairs up")
    return clips


def _read_pairs(arguments: argparse.Namespace, device: Any) -> list[list[Any]]:
    paths = arguments.sharp, arguments.blurred
    sharp, blurred = map(_clips, paths)
    if lone := sorted(sharp.keys() ^ blurred.keys()):
        has, lacks = paths if lone[0] in sharp else paths[::-1]
        raise ValueError(f"{has} has the clip {lone[0]!r}, but {lacks} has none of that name")
    sides = [
        [clips[name] for name in sharp] or [path] for clips, path in zip((sharp, blurred), paths)
    ]
    return [[_read(path, arguments, device) for path in side] for side in sides]


def _fit(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        if arguments.method == "paper":
            raise ValueError("--plot draws a kernel, and the paper's filter has none")
        if Path(arguments.plot).suffix.lower() not in PLOT_SUFFIXES:
            raise ValueError(f"--plot writes {' or '.join(PLOT_SUFFIXES)}, got {arguments.plot}")
    for path in filter(None, (arguments.output, arguments.plot)):
        check_output(path, overwrite=arguments.force, inputs=(arguments.sharp, arguments.blurred))
    from rbtorch import deblur, display

    sharp, blurred = (
        _read(p, arguments, arguments.device) for p in (arguments.sharp, arguments.blurred)
    )
    result = deblur.fit(sharp, blurred, method=arguments.method, ridge=arguments.ridge)
    deblur.save(result.filter, arguments.output, overwrite=arguments.force)
    last = arguments.start + len(sharp) - result.held_back
    print(f"fitted to frames {arguments.start + 1} to {last}")
    if isinstance(model := result.filter, deblur.Deblurrer | deblur.BlindDeblurrer) and model.blur:
        blur = model.blur
        height, width = blur.space.shape
        extent = f"{width}×{height} pixels over {len(blur.time)} frame(s)"
        if isinstance(model, deblur.BlindDeblurrer):
            print(f"kept the blind filter: it does better than the best uniform blur, of {extent}")
        else:
            extent += ", one for each colour" * (model.space.ndim == 3)
            extent += ", in linear light" * (model.gamma != 1)
            print(f"kept the uniform filter\nkernel: {extent}; noise assumed: {model.noise:.4f}")
        if arguments.plot:
            with atomic_output(arguments.plot, overwrite=arguments.force) as path:
                display.plot_kernel(blur).savefig(path)
    frames = f"{result.held_back} held-back frame(s)" if result.held_back else "the fitted picture"
    print(
        f"PSNR on {frames}: {result.psnr_before:.2f} dB blurred, "
        f"{result.psnr_after:.2f} dB filtered"
    )
    say_wrote(arguments.output)


def _finetune(arguments: argparse.Namespace) -> None:
    from rbtorch._common.distributed import is_main_process

    with sole_job(arguments.output) if is_main_process() else nullcontext():
        _finetune_alone(arguments)


def _finetune_alone(arguments: argparse.Namespace) -> None:
    stem = str(arguments.output).removesuffix(".safetensors")
    log, curve, checkpoint = (
        sibling(stem, end) for end in (".csv", ".png", ".checkpoint.safetensors")
    )
    resuming = arguments.resume and checkpoint.exists()
    if checkpoint.exists():
        require_a_choice_to_resume(arguments, checkpoint, [arguments.output, curve])
    replace, inputs = (
        arguments.force or resuming,
        (arguments.filter, arguments.sharp, arguments.blurred),
    )
    for path in (arguments.output, curve, log, checkpoint):
        ours = resuming and path in (log, checkpoint)
        check_output(path, overwrite=arguments.force or ours, inputs=inputs)
    from rbtorch import deblur, display
    from rbtorch._common.distributed import is_main_process, own_device

    device, names = own_device(arguments.device), ("steps", "minutes", "lr", "batch_size", "seed")
    is_shipped = arguments.filter == "blind" and not Path("blind").is_file()
    result = deblur.finetune(
        (deblur.BlindDeblurrer() if is_shipped else deblur.load(arguments.filter)).to(device),
        *_read_pairs(arguments, device),
        **{name: value for name in names if (value := getattr(arguments, name)) is not None},
        checkpoint=checkpoint,
        resume=arguments.resume,
        log=log,
        overwrite=replace,
        progress=True,
    )
    if not is_main_process():
        return
    # Drawn first: a kill between the writes would leave an output that --resume may not replace.
    with atomic_output(curve, overwrite=arguments.force) as path:
        display.plot_training(result.history).savefig(path)
        deblur.save(result.filter, arguments.output, overwrite=arguments.force)
    checkpoint.unlink()
    first, best = result.history[0], max(result.history, key=lambda record: record.psnr)
    outcome = (
        f"{best.psnr:.2f} dB at step {best.step}" if best.step else "no gain, so it is unchanged"
    )
    print(
        f"validation PSNR over {result.history[-1].step} steps: "
        f"{first.psnr:.2f} dB given, {outcome}"
    )
    say_wrote(arguments.output, log, curve)
