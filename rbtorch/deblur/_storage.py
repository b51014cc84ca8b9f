"""Filters and checkpoints as safetensors files, with a format version and JSON settings."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from rbtorch._files import StrPath, atomic_output
from rbtorch.deblur._blur import Blur
from rbtorch.deblur._deblurrer import Deblurrer
from rbtorch.deblur._filter import Filter, require_filter
from rbtorch.deblur._paper import PaperFilter
from rbtorch.deblur._prior import new_priors

VERSION = 1


def write_tensors(
    path: StrPath, kind: str, tensors: Mapping[str, Tensor], settings: Any, *, overwrite: bool
) -> None:
    metadata = {
        "format": f"rbtorch-{kind}",
        "version": f"{VERSION}",
        "settings": json.dumps(settings),
    }
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic_output(path, overwrite=overwrite) as temporary, open(temporary, "wb") as file:
        file.write(safetensors.torch.save(plain, metadata))
        file.flush()
        os.fsync(file.fileno())


def read_tensors(path: StrPath, kind: str) -> tuple[dict[str, Tensor], Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such {kind} file")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"rbtorch-{kind}":
                raise ValueError(f"{path}: a safetensors file, but not an rbtorch {kind}")
            if metadata.get("version") != f"{VERSION}":
                raise ValueError(
                    f"{path}: {kind} format version {metadata.get('version')}, but this rbtorch "
                    f"reads version {VERSION}; upgrade rbtorch"
                )
            names = file.keys()
            # clone: the tensors must outlive the file, which a later checkpoint replaces.
            return {n: file.get_tensor(n).clone() for n in names}, json.loads(metadata["settings"])
    except (SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise ValueError(f"{path}: truncated, damaged or not an rbtorch {kind} ({error})") from None


def save(filter: Filter, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a filter, with all its weights, to a safetensors file that :func:`load` reads.

    Example:
        >>> rb.deblur.save(rb.deblur.Deblurrer("disk:2", noise=0.01), "disk.safetensors")
        >>> rb.deblur.load("disk.safetensors").noise
        0.01
    """
    require_filter(filter)
    write_tensors(path, "filter", filter.state_dict(), filter._settings(), overwrite=overwrite)


def _empty_filter(tensors: Mapping[str, Tensor], settings: Any) -> Filter:
    """Sizes come from the tensors themselves, so a small file cannot claim a large filter."""
    if settings["method"] == "paper":
        frames, height, width, _ = tensors["layer.weight"].shape
        if height != width:
            raise ValueError(f"its frames are {height}×{width}, not square")
        return PaperFilter(height, tubes=frames)
    if settings["method"] != "default":
        raise ValueError(f"unknown method {settings['method']!r}")
    blur = Blur(tensors["space"], tensors["time"])
    model = Deblurrer(blur, noise=settings["noise"], pretrained=False)
    width, inner = (len(tensors[f"priors.0.{name}.weight"]) for name in ("encode", "middle.0"))
    if (width**2 + inner**2) * 36 > sum(tensor.numel() for tensor in tensors.values()):
        raise ValueError("its prior's layers are not square")
    model.priors = new_priors(len(model.priors), width, inner)
    return model


def load(path: StrPath) -> Filter:
    """Read a filter that :func:`save`, ``rbtorch fit`` or ``rbtorch finetune`` wrote, on the CPU.

    Raises:
        ValueError: if the file is truncated, foreign, or of a later format version.
    """
    tensors, settings = read_tensors(path, "filter")
    try:
        if not all(t.is_floating_point() and t.isfinite().all() for t in tensors.values()):
            raise ValueError("it holds values that are not finite real numbers")
        model = _empty_filter(tensors, settings)
        model.load_state_dict(tensors, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path}: a damaged filter: {' '.join(reason.split())[:200]}") from None
    return model
