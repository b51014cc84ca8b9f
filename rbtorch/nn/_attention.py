"""Attention with RB projections."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.types import Device

from rbtorch._common.checks import require_count
from rbtorch.nn._components import FromComponents
from rbtorch.nn._linear import Linear
from rbtorch.nn._parameters import initialise, rb_parameter, real_weight
from rbtorch.nn.functional._layout import require_input
from rbtorch.tensor import RBTensor


class MultiheadAttention(nn.Module):
    """:class:`torch.nn.MultiheadAttention` with RB projections; sizes count RB numbers.

    A score is the real inner product of a query's and a key's components, so the attention
    weights are ordinary real ones.

    Example:
        >>> tokens = rb.randn(3, 5, 8)
        >>> layer = rb.nn.MultiheadAttention(8, 2, batch_first=True)
        >>> [part.shape for part in layer(tokens, tokens, tokens)]
        [torch.Size([3, 5, 8]), torch.Size([3, 5, 5])]
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_count("num_heads", num_heads, least=1)
        self.q_proj, self.k_proj, self.v_proj, self.out_proj = (
            Linear(size or embed_dim, embed_dim, bias, device=device, dtype=dtype)
            for size in (None, kdim, vdim, None)
        )
        if embed_dim % num_heads:
            raise ValueError(
                f"embed_dim must be divisible by num_heads={num_heads}, got {embed_dim}"
            )
        self.embed_dim, self.num_heads, self.dropout = embed_dim, num_heads, dropout
        self.add_zero_attn, self.batch_first = add_zero_attn, batch_first
        self.bias_kv = (
            rb_parameter(2, embed_dim, device=device, dtype=dtype) if add_bias_kv else None
        )
        self.to_rb = FromComponents(-1)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.bias_kv is not None:
            initialise(self.bias_kv, self.embed_dim)

    def forward(
        self,
        query: RBTensor,
        key: RBTensor,
        value: RBTensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[RBTensor, Tensor | None]:
        projections, sequences = (self.q_proj, self.k_proj, self.v_proj), []
        for x, projection in zip((query, key, value), projections):
            require_input(x, None, -1, projection.in_features, "features")
            sequences.append(self._sequence_first(x.components().flatten(-2)))
        biases = [p.bias.flatten() for p in (*projections, self.out_proj) if p.bias is not None]
        extra = (None, None) if self.bias_kv is None else self.bias_kv.reshape(2, 1, 1, -1).unbind()
        output, weights = F.multi_head_attention_forward(
            sequences[0],
            sequences[1],
            sequences[2],
            embed_dim_to_check=4 * self.embed_dim,
            num_heads=self.num_heads,
            in_proj_weight=None,
            in_proj_bias=torch.cat(biases[:3]) if biases else None,
            bias_k=extra[0],
            bias_v=extra[1],
            add_zero_attn=self.add_zero_attn,
            dropout_p=self.dropout,
            out_proj_weight=real_weight(self.out_proj.weight),
            out_proj_bias=biases[3] if biases else None,
            training=self.training,
            key_padding_mask=key_padding_mask,
            need_weights=need_weights,
            attn_mask=attn_mask,
            use_separate_proj_weight=True,
            q_proj_weight=real_weight(self.q_proj.weight),
            k_proj_weight=real_weight(self.k_proj.weight),
            v_proj_weight=real_weight(self.v_proj.weight),
            average_attn_weights=average_attn_weights,
            is_causal=is_causal,
        )
        return self.to_rb(self._sequence_first(output)), weights

    def _sequence_first(self, x: Tensor) -> Tensor:
        return x.transpose(0, 1) if self.batch_first and x.ndim == 3 else x
