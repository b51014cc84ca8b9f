"""How an RBTensor prints, in a terminal and in Jupyter. Only the entries shown are read."""

from html import escape
from typing import TYPE_CHECKING

import torch

from rbtorch._kernels.backend import values
from rbtorch._kernels.kernel import has_values

if TYPE_CHECKING:
    from rbtorch.tensor import RBTensor

_EDGE = 2


def _shown(size: int) -> list[int | None]:
    """The indices to show, with None for the gap."""
    if size <= 2 * _EDGE:
        return list(range(size))
    return [*range(_EDGE), None, *range(size - _EDGE, size)]


def _entry(tensor: "RBTensor") -> str:
    one, i, j, k = tensor.detach().components().tolist()
    return f"{one:.3g}{i:+.3g}i{j:+.3g}j{k:+.3g}k"


def _has_values(tensor: "RBTensor") -> bool:
    return has_values(tensor.c1) and tensor.numel() > 0 and values(tensor.c1) is tensor.c1


def _summary(tensor: "RBTensor") -> str:
    text = f"shape={tuple(tensor.shape)}, dtype={tensor.dtype}"
    if tensor.device.type != "cpu":
        text += f", device='{tensor.device}'"
    return text + (", requires_grad=True" if tensor.requires_grad else "")


def _nested(tensor: "RBTensor", indent: int) -> str:
    if tensor.ndim == 0:
        return _entry(tensor)
    indices = _shown(len(tensor))
    if tensor.ndim > 2 and len(tensor) > 2:
        indices = [0, None, len(tensor) - 1]
    items = ["..." if i is None else _nested(tensor[i], indent + 1) for i in indices]
    separator = ", " if tensor.ndim == 1 else ",\n" + " " * (indent + 1)
    return f"[{separator.join(items)}]"


def as_text(tensor: "RBTensor") -> str:
    if not isinstance(tensor.c1, torch.Tensor):  # a pytree of something else
        return f"RBTensor({tensor.c1!r}, {tensor.c2!r})"
    if not _has_values(tensor):
        return f"RBTensor({_summary(tensor)})"
    indent = len("RBTensor(")
    separator = ", " if tensor.ndim == 0 else ",\n" + " " * indent
    return f"RBTensor({_nested(tensor, indent)}{separator}{_summary(tensor)})"


def as_html(tensor: "RBTensor") -> str:
    """The summary, and the corners of the first matrix."""
    heading = f"<b>RBTensor</b> <code>{escape(_summary(tensor))}</code>"
    if not _has_values(tensor):
        return f"<div>{heading}</div>"
    leading = max(0, tensor.ndim - 2)
    matrix = tensor[(0,) * leading + (None,) * max(0, 2 - tensor.ndim)]
    rows = []
    for i in _shown(matrix.shape[0]):
        cells = (
            "⋮" if i is None else "⋯" if j is None else _entry(matrix[i, j])
            for j in _shown(matrix.shape[1])
        )
        rows.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>")
    which = f", showing <code>[{', '.join('0' * leading)}]</code>" if leading else ""
    style = "font-family:monospace;white-space:nowrap"
    return f'<div>{heading}{which}<table style="{style}">{"".join(rows)}</table></div>'
