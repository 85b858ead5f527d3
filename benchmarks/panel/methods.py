"""Each method quantizes some layers of a model in place."""

import torch

import qadmm


def calibrate(model, layers: list[str], batches: list, grid: str, **options) -> None:
    group_size = 64 if grid.startswith("int") else None
    grids = {f"{name}.weight": grid for name in layers}
    qadmm.calibrate(model, batches, grids, group_size=group_size, keep_zeros=False, progress=False, **options)


@torch.no_grad()
def llama_quantize(model, layers: list[str], batches: list, grid: str) -> None:
    """ggml's own quantizer, with the importance matrix that llama-imatrix would collect from the batches."""
    from benchmarks import llama_cpp  # it needs modules that the earlier release lacks

    squares = dict.fromkeys(map(model.get_submodule, layers), 0)

    def observe(layer, inputs):
        squares[layer] = squares[layer] + inputs[0].flatten(0, -2).square().mean(0)

    hooks = [layer.register_forward_pre_hook(observe) for layer in squares]
    for batch in batches:
        model[0](batch)
    for hook, (layer, importance) in zip(hooks, squares.items(), strict=True):
        hook.remove()
        importance = torch.nn.functional.pad(importance, (0, layer.in_features - len(importance)))
        blocks = llama_cpp.quantize(layer.weight, grid, importance / len(batches))
        layer.weight.copy_(llama_cpp.dequantize(blocks, grid, layer.in_features))
