"""GPTQ with activation order (Frantar et al., arXiv 2210.17323) on qadmm's grids, scale search and statistics.

`brevitas` drives Brevitas's implementation. `blocked` is written from the paper: it chooses the same codes in less
time, so it is the harder one to be timed against.
"""

from types import SimpleNamespace

import torch

from qadmm.grids import Scales
from qadmm.weights import QuantizedWeight

BLOCK = 128


def _on_scales(target, statistics, choose) -> QuantizedWeight:
    """Fit scales as rounding does, and let `choose` pick the values. It works on [groups, channels, inputs]."""
    grid, layout = target.grid, target.layout
    matrix = layout.to_matrix(target.parameter.detach()).float()
    scales = target.scheme.fit(matrix)
    placed = layout.expand(scales)

    def grouped(values):
        return values.expand_as(matrix).unflatten(0, (len(statistics.gram), -1)).clone()

    zero = torch.zeros(()) if placed.zero is None else placed.zero
    values = choose(grouped(matrix), statistics.gram.clone(), grid, Scales(grouped(placed.scale), grouped(zero)))
    return QuantizedWeight.from_matrix(grid.encode(placed.to_levels(values.flatten(0, 1))), scales, grid, layout)


def brevitas(target, statistics, damping=0.01) -> QuantizedWeight:
    from brevitas.graph.gptq import GPTQ

    def choose(weight, gram, grid, scales):
        def rounded_column(offset, start, orders):
            where = torch.arange(len(weight)), slice(None), [int(order[start + offset]) for order in orders]
            return grid.quantize(weight[where], Scales(scales.scale[where], scales.zero[where]))

        # Brevitas's constructor wants one of its own quantized layers. Its update needs only these fields.
        peer = SimpleNamespace(
            layer=SimpleNamespace(weight=weight, weight_quant=SimpleNamespace(requires_quant_input=False)),
            name=target.name,
            H=gram,
            groups=len(gram),
            columns=gram.shape[-1],
            blocksize=BLOCK,
            act_order=True,
            device=gram.device,
            dtype=gram.dtype,
            use_intermediate_buffer=False,
            get_quant_weights=rounded_column,
        )
        GPTQ.single_layer_update(peer, percdamp=damping)
        return weight

    return _on_scales(target, statistics, choose)


def blocked(target, statistics, damping=0.01) -> QuantizedWeight:
    def choose(weight, gram, grid, scales):
        groups = zip(weight, gram, *scales, strict=True)
        return torch.stack([_sweep(rows, one, grid, scale, zero, damping) for rows, one, scale, zero in groups])

    return _on_scales(target, statistics, choose)


def _sweep(weight, gram, grid, scale, zero, damping):
    """Algorithm 1 of the paper, with one input to a row of memory."""
    dead = gram.diagonal() == 0
    gram.diagonal()[dead], weight[:, dead] = 1, 0
    order = gram.diagonal().argsort(descending=True)
    gram = gram[order][:, order]
    gram.diagonal().add_(damping * gram.diagonal().mean())
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    factor = factor / factor.diagonal().unsqueeze(1)
    columns, scale, zero = (values.T[order].contiguous() for values in (weight, scale, zero))
    for start in range(0, len(columns), BLOCK):
        end = min(start + BLOCK, len(columns))
        errors = torch.empty_like(columns[start:end])
        for index in range(start, end):
            rounded = grid.quantize(columns[index], Scales(scale[index], zero[index]))
            error = torch.sub(columns[index], rounded, out=errors[index - start])
            columns[index:end].addr_(factor[index, index:end], error, alpha=-1)
        columns[end:].addmm_(factor[start:end, end:].T, errors, alpha=-1)
    return columns[order.argsort()].T
