"""The views of a step against Layout's matrices, which are the definition."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qadmm.grids import Scales
from qadmm.training.grouping import Grouping
from qadmm.weights import Layout


@st.composite
def layouts(draw):
    size, group_size = st.integers(1, 7), draw(st.one_of(st.none(), st.integers(1, 13)))
    blocks, kernel = draw(st.integers(1, 3)), draw(st.lists(st.integers(1, 3), max_size=2))
    return draw(
        st.sampled_from(
            [
                Layout((draw(size),), 0, group_size),
                Layout((draw(size), draw(size), *kernel), 0, group_size),
                Layout((blocks * draw(size), draw(size), *kernel), 1, group_size, blocks),
                Layout((blocks, draw(size), draw(size)), 2, group_size, blocks),
            ]
        )
    )


@settings(max_examples=300)
@given(layouts(), st.integers(1, 3))
def test_scales_spread_and_sums_gather_as_in_the_matrix(layout, shards):
    weight, scales = torch.randn(layout.shape).double(), torch.randn(layout.scale_shape).double()
    scaled = layout.from_matrix(layout.to_matrix(weight) * layout.expand(Scales(scales)).scale)
    sums, start = torch.zeros_like(scales), 0
    for part in weight.chunk(shards):
        rows = slice(start, start := start + len(part))
        grouping = Grouping.of(layout, rows if shards > 1 else None)
        ends = (grouping.blocks(row) * grouping.channels for row in (rows.start, rows.stop))
        channels = slice(None) if grouping.window else slice(*ends)
        found = grouping.view(part) * grouping.spread(scales[channels])
        torch.testing.assert_close(found.reshape(part.shape), scaled[rows])
        sums[channels] += grouping.sum(grouping.view(part))
    torch.testing.assert_close(sums, layout.sum_groups(layout.to_matrix(weight)))
