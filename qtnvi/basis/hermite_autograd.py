"""Hermite functions for torch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch


class ScaledHermite(torch.autograd.Function):
    """The values and log scales that `tables` gives, differentiable to any order."""

    @staticmethod
    def forward(ctx: Any, z: torch.Tensor, tables: Callable[..., Any]) -> tuple[torch.Tensor, torch.Tensor]:
        (table,), scales = tables(z.detach().to(torch.float64).contiguous().numpy().reshape(-1), False)
        values = torch.from_numpy(np.ascontiguousarray(table).reshape(*z.shape, table.shape[1]))
        log_scale = torch.from_numpy(scales.reshape(z.shape))
        ctx.save_for_backward(z, values)
        ctx.mark_non_differentiable(log_scale)
        return values, log_scale

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor, _: torch.Tensor) -> tuple[torch.Tensor, None]:
        z, values = ctx.saved_tensors
        roots = torch.arange(1, values.shape[-1], dtype=torch.float64).sqrt()
        slopes = torch.nn.functional.pad(roots * values[..., :-1], (1, 0)) - z[..., None] / 2 * values
        return (gradient * slopes).sum(-1), None
