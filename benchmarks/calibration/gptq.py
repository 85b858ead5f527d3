"""GPTQ with activation order (Frantar et al., arXiv 2210.17323) on qadmm's grids, scale search and layer problems.

It rounds the problem's centre, so it corrects the error of earlier layers exactly when the sweep is asked to.
`brevitas` drives Brevitas's implementation. `blocked` is written from the paper: it chooses the same codes in less
time, so it is the harder one to be timed against.
"""

from types import SimpleNamespace

import torch

from qadmm.calibration.layer import LayerSolution
from qadmm.weights.fitting import first_scales

BLOCK = 128


def _on_scales(problem, choose) -> LayerSolution:
    """Take the first scales of `calibrate`, and let `choose` pick the values, as [groups, channels, inputs]."""
    scheme, matrix = problem.scheme, problem.centre
    scales = problem.scales or first_scales(scheme, matrix)

    def grouped(values):
        return values.expand_as(matrix).unflatten(0, (len(problem.columns.gram), -1)).clone()

    values = choose(
        grouped(matrix), problem.columns.gram.clone(), scheme.grid, scheme.layout.expand(scales).map(grouped)
    )
    return LayerSolution(scheme.encode(values.flatten(0, 1), scales), scales)


def brevitas(problem, damping=0.01) -> LayerSolution:
    from brevitas.graph.gptq import GPTQ

    def choose(weight, gram, grid, scales):
        def rounded_column(offset, start, orders):
            where = torch.arange(len(weight)), slice(None), [int(order[start + offset]) for order in orders]
            return grid.quantize(weight[where], scales.map(lambda part: part[where]))

        # Brevitas's constructor wants one of its own quantized layers. Its update needs only these fields.
        peer = SimpleNamespace(
            layer=SimpleNamespace(weight=weight, weight_quant=SimpleNamespace(requires_quant_input=False)),
            name="layer",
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

    return _on_scales(problem, choose)


def blocked(problem, damping=0.01) -> LayerSolution:
    return _on_scales(problem, lambda *arguments: _sweep(*arguments, damping))


def _sweep(weight, gram, grid, scales, damping):
    """Algorithm 1 of the paper, for all groups at once, with one input to a row of memory."""
    diagonal, groups = gram.diagonal(dim1=1, dim2=2), torch.arange(len(gram))[:, None]
    diagonal.masked_fill_(diagonal <= 0, 1)
    order = diagonal.argsort(descending=True)
    diagonal += damping * diagonal.mean(1, keepdim=True)
    gram = gram[groups, order].mT[groups, order]
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    factor = factor / factor.diagonal(dim1=1, dim2=2).unsqueeze(2)

    def ordered(values):
        return values.mT.contiguous()[groups, order]

    columns, scales = ordered(weight), scales.map(ordered)
    for start in range(0, columns.shape[1], BLOCK):
        end = min(start + BLOCK, columns.shape[1])
        errors = torch.empty_like(columns[:, start:end])
        for index in range(start, end):
            rounded = grid.quantize(columns[:, index], scales.map(lambda part, index=index: part[:, index]))
            error = torch.sub(columns[:, index], rounded, out=errors[:, index - start])
            columns[:, index:end].addcmul_(factor[:, index, index:end, None], error[:, None], value=-1)
        columns[:, end:].baddbmm_(factor[:, start:end, end:].mT, errors, alpha=-1)
    return columns[groups, order.argsort()].mT
