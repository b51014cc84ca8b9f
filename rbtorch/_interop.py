"""Tells ``torch.func``, ``DataLoader`` and ``torch.load`` about RBTensor."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map


def register(cls: type, stack: Callable[..., Any]) -> None:
    def unflatten(halves: Iterable[Any], _: None) -> Any:
        # Skips the constructor's checks: torch.func also builds trees of ints and Nones.
        tensor: Any = object.__new__(cls)
        tensor.c1, tensor.c2 = halves
        return tensor

    def with_keys(tensor: Any) -> tuple[list[Any], None]:
        return [(_pytree.GetAttrKey(name), getattr(tensor, name)) for name in ("c1", "c2")], None

    _pytree.register_pytree_node(
        cls,
        lambda tensor: ([tensor.c1, tensor.c2], None),
        unflatten,
        serialized_type_name="rbtorch.RBTensor",
        flatten_with_keys_fn=with_keys,
    )
    default_collate_fn_map[cls] = lambda batch, *, collate_fn_map=None: stack(batch)
    torch.serialization.add_safe_globals([cls])
