import pickle

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks import llama_cpp
from qadmm import QadmmError, QuantizedWeight
from qadmm.formats.gguf.blocks import block_bytes
from qadmm.grids import BLOCK_NAMES, Scales, as_grid
from qadmm.weights import Layout, Scheme
from qadmm.weights.scale_numbers import nearest_float16, nearest_power_of_two

each_type = pytest.mark.parametrize("name", BLOCK_NAMES)
needs_ggml = pytest.mark.skipif(llama_cpp.library() is None, reason=llama_cpp.MISSING)


def scheme_of(name, rows=8, inputs=512):
    return Scheme.fitting(as_grid(name), Layout((rows, inputs)))


def awkward_matrix():
    """Rows from far below float16's range to near its top, and rows that are zero, constant, one-sided or spiky."""
    sized = torch.randn(24, 512) * torch.logspace(-9, 4, 24)[:, None]
    uneven = torch.randn(4, 512) * torch.randn(4, 32).mul(2).exp().repeat_interleave(16, 1) * 1e-3
    spike = torch.zeros(512).index_fill_(0, torch.tensor([7]), -3.0)
    odd = [torch.zeros(512), torch.full((512,), 0.3), torch.full((512,), -0.3), torch.rand(512) + 1, spike]
    return torch.cat([sized, uneven, torch.stack(odd)])


def random_scales(scheme):
    def part():
        return torch.randn(scheme.layout.scale_shape) * torch.logspace(-10, 7, scheme.layout.channels)[:, None]

    return Scales(
        part() if scheme.grid.signed_scales else part().abs(), None, part() if scheme.grid.has_offsets else None
    )


def same(first, second):
    return all(a is b or torch.equal(a, b) for a, b in zip(first.parts, second.parts, strict=True))


@needs_ggml
@each_type
def test_ggml_reads_the_same_bits(name):
    matrix = awkward_matrix()
    scheme = scheme_of(name, len(matrix))
    low, high = scheme.grid.code_range
    any_codes = torch.randint(low, high + 1, matrix.shape, dtype=torch.int8)
    any_codes = any_codes.where(scheme.grid.holds(any_codes), high)
    if scheme.grid.vector_size > 1:
        words = torch.randint(2 ** round(8 * scheme.grid.code_bits), (len(matrix), 64), dtype=torch.int32)
        any_codes = scheme.grid.from_words(words)
        assert torch.equal(scheme.grid.to_words(any_codes), words)
    for weight in (
        QuantizedWeight.nearest(matrix, scheme.grid, Layout(matrix.shape)),
        QuantizedWeight.from_codes(any_codes, scheme.scale_format.nearest(random_scales(scheme)), scheme),
    ):
        data = block_bytes(weight)
        assert data.numel() * 8 == scheme.bits_per_weight * matrix.numel()
        theirs, ours = llama_cpp.dequantize(data, name, 512), weight.dequantize()
        assert ours.isfinite().all()
        assert torch.equal((theirs + 0).view(torch.int32), (ours + 0).view(torch.int32))  # + 0 turns -0 into 0


@needs_ggml
@pytest.mark.parametrize("name", sorted({*BLOCK_NAMES} - {"iq2_xs", "iq2_s"}))  # ggml builds their tables for seconds
def test_rounding_is_at_least_as_close_as_ggmls(name):
    matrix = torch.distributions.StudentT(6).sample((16, 512)) * 0.03
    ours = QuantizedWeight.nearest(matrix, as_grid(name), Layout(matrix.shape)).dequantize()
    theirs = llama_cpp.dequantize(
        llama_cpp.quantize(matrix, name, torch.ones(512) if name[:3] == "iq2" else None), name, 512
    )
    assert (ours - matrix).square().sum() <= (theirs - matrix).square().sum() * (1.001 if name == "q1_0" else 0.99)


@each_type
def test_nearest_scales_stay_and_pack_at_their_true_size(name):
    scheme = scheme_of(name, 2000)
    scales = scheme.scale_format.nearest(random_scales(scheme))
    assert same(scheme.scale_format.nearest(scales), scales)
    parts = scheme.pack_scales(scales)
    assert same(scheme.unpack_scales(parts), scales)
    assert (
        8 * sum(part.nbytes for part in parts.values()) == scheme.scale_format.bits(scheme.grid) * scales.scale.numel()
    )
    with pytest.raises(QadmmError, match="cannot hold"):
        scheme.pack_scales(scales.map(lambda part: part * 1.0001))
    with pytest.raises(QadmmError, match="shape"):
        scheme.unpack_scales({key: part[1:] for key, part in parts.items()})


def test_float16_rounding_equals_the_cast_and_saturates():
    every = torch.arange(0x7C00, dtype=torch.int16).view(torch.float16).float()
    values = torch.cat([every, (every[1:] + every[:-1]) / 2, -every * (1 + torch.rand(len(every)) / 5000)])
    assert torch.equal(nearest_float16(values), values.half().float())
    assert nearest_float16(torch.tensor([1e9, -1e9])).tolist() == [65504, -65504]
    assert nearest_power_of_two(torch.tensor([1.49, 1.51, 0.2])).tolist() == [1, 2, 0.25]


@pytest.mark.parametrize("name", ["q4_0", "q2_0", "q4_1", "iq4_nl"])
def test_refit_is_weighted_least_squares(name):
    matrix, importance, scheme = torch.randn(8, 512), torch.rand(512) + 0.1, scheme_of(name)
    scales = scheme.fit(matrix)
    levels = scheme.grid.decode(scheme.encode(matrix, scales))
    refitted = scheme.refit(scheme.sums(matrix, levels, importance), scales)
    columns = [levels, torch.ones_like(levels)][: 1 + scheme.grid.has_offsets]
    design = torch.stack([(c * importance.sqrt()).view(-1, scheme.grid.group_size) for c in columns], 2)
    solution = torch.linalg.lstsq(design, (matrix * importance.sqrt()).view(len(design), -1, 1)).solution
    ours = torch.stack([part.flatten() for part in refitted.parts if part is not None], 1)
    torch.testing.assert_close(ours, solution.squeeze(2), rtol=2e-3, atol=1e-3)


@each_type
def test_refit_keeps_a_good_fit_and_rows_are_independent(name):
    matrix = awkward_matrix()
    scheme = scheme_of(name, len(matrix))
    scales = scheme.fit(matrix)
    codes = scheme.encode(matrix, scales)
    sums = scheme.sums(matrix, scheme.grid.decode(codes))
    refitted = scheme.refit(sums, scales)
    assert same(scheme.refit(sums[:, 5:9], scales.map(lambda part: part[5:9])), refitted.map(lambda part: part[5:9]))
    before, after = ((scheme.decode(codes, s) - matrix).norm(dim=1) for s in (scales, refitted))
    assert (after <= 1.1 * before + 1e-3 * matrix.norm(dim=1) + 1e-5).all()
    assert not scheme.decode(codes, refitted)[28].any()


def test_values_on_the_grid_are_found_again():
    scheme = scheme_of("q4_1")
    codes = torch.rand(8, 16, 32).argsort(2).remainder(16).flatten(1).to(torch.int8)
    values = scheme.decode(codes, scheme.fit(torch.randn(8, 512)))
    assert torch.equal(QuantizedWeight.nearest(values, scheme.grid, scheme.layout).dequantize(), values)


@pytest.mark.parametrize("name", ["q4_0", "q4_k", "q3_k", "iq4_nl", "mxfp4", "nvfp4", "fp8"])
def test_no_host_sync_and_one_graph(name):
    scheme = scheme_of(name)

    def step(matrix, scales):
        levels = scheme.grid.project_(scheme.layout.expand(scales).to_levels(matrix))
        return scheme.refit(scheme.sums(matrix, levels), scales)

    matrix = torch.randn(8, 512)
    scales = scheme.fit(matrix)
    torch.compiler.reset()
    assert same(torch.compile(step, fullgraph=True, backend="eager")(matrix, scales), step(matrix, scales))
    with FakeTensorMode():
        fake = torch.empty(8, 512)
        assert step(fake, scheme.fit(fake)).scale.shape == scheme.layout.scale_shape


@pytest.mark.parametrize("name", ["iq4_nl", "mxfp4"])
def test_table_lookup_finds_the_nearest_level(name):
    grid = as_grid(name)
    levels = grid.decode(torch.arange(grid.code_range[1] + 1))
    z = torch.cat([torch.randn(5000) * levels[-1], torch.arange(-600, 600) / 4, torch.tensor([-1e4, 1e4])])
    assert torch.equal((grid.project(z) - z).abs(), (z[:, None] - levels).abs().amin(1))
    assert grid.project(torch.tensor([-torch.inf, torch.inf])).tolist() == list(grid.bounds)


@pytest.mark.parametrize(
    ("name", "inputs", "expected"),
    [
        *[("q4_k", 512, "q4_k"), ("q4_k", 576, "q5_0"), ("q5_k", 576, "q5_1"), ("q6_k", 96, "q8_0")],
        *[("q2_k", 576, "q4_0"), ("tq2_0", 576, "q2_0"), ("q1_0", 576, "q2_0"), ("q1_0", 96, "q4_0")],
        *[("q4_k", 27, None), ("int4", 27, "int4")],
    ],
)
def test_a_row_gets_the_next_type_that_fits(name, inputs, expected):
    scheme = Scheme.fitting(as_grid(name), Layout((4, inputs), group_size=7))
    assert (scheme and scheme.grid.name) == expected
    assert scheme is None or scheme.layout.group_size == (scheme.grid.group_size or 7)


def test_a_layout_that_does_not_fit_is_refused():
    with pytest.raises(QadmmError, match="multiple of 256"):
        Scheme(as_grid("q4_k"), Layout((4, 576), group_size=32))
    with pytest.raises(QadmmError, match="groups of 32"):
        Scheme(as_grid("q4_0"), Layout((4, 576), group_size=64))


@each_type
def test_json_and_pickle(name):
    scheme = scheme_of(name)
    assert Scheme.from_json(scheme.to_json()) == pickle.loads(pickle.dumps(scheme)) == scheme


@pytest.mark.parametrize("name", ["q2_k", "q3_k", "q4_k", "q6_k"])
def test_a_step_of_the_largest_scale_leaves_the_others_but_a_common_one_moves_all(name):
    scheme = scheme_of(name, 200, 256)
    nearest, current = scheme.scale_format.nearest, scheme.fit(torch.randn(200, 256))
    is_largest = current.scale.abs() == current.scale.abs().amax(1, keepdim=True)
    alone = is_largest.sum(1) == 1
    stepped = Scales(current.scale * (1 + 0.002 * is_largest), None, current.offset)
    assert torch.equal(nearest(stepped, current).scale[alone], current.scale[alone])
    assert not torch.equal(nearest(stepped).scale[alone], current.scale[alone])
    assert same(nearest(current.map(lambda part: 2 * part), current), current.map(lambda part: 2 * part))
    anywhere = nearest(random_scales(scheme), nearest(random_scales(scheme)))
    assert same(scheme.unpack_scales(scheme.pack_scales(anywhere)), anywhere)
