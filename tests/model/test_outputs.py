from dataclasses import dataclass

import pytest
import torch
from torch.distributions import Categorical, kl_divergence
from torch.nn import functional as F

from qadmm import Inputs, QadmmError
from qadmm.model.outputs import Reference


@dataclass
class Result:
    logits: torch.Tensor
    router_logits: torch.Tensor


def kl(first, second):
    return kl_divergence(Categorical(logits=first), Categorical(logits=second)).mean()


def without_a_class(x):
    return torch.cat([x, torch.full_like(x[..., :1], -torch.inf)], -1)


DISTRIBUTIONS = [
    lambda x: x,
    lambda x: x.softmax(-1),
    lambda x: x.log_softmax(-1),
    without_a_class,
    lambda x: (x.sum(), x),
    lambda x: {"loss": x.sum(), "logits": x, "hidden_states": (2 * x,), "extra": x[0]},
    lambda x: Result(x, 3 * x),
]
FEATURES = [lambda x: F.normalize(x, dim=-1), lambda x: {"last_hidden_state": x}, lambda x: x[None], lambda x: 1e3 * x]


@pytest.mark.parametrize("form", DISTRIBUTIONS)
def test_distributions_are_compared_by_kl(form):
    exact, other = torch.randn(2, 3, 4, 5)
    reference = Reference(form(exact))
    assert reference.is_kl
    torch.testing.assert_close(reference.distance(form(other)), kl(exact, other))


def test_embeddings_are_compared_by_cosine():
    exact, other = F.normalize(torch.randn(2, 6, 8), dim=-1)
    torch.testing.assert_close(Reference(exact).distance(other), 1 - F.cosine_similarity(exact, other).mean())
    torch.testing.assert_close(Reference(exact, kind="logits").distance(other), kl(exact, other))


@pytest.mark.parametrize("form", [*DISTRIBUTIONS[:4], *FEATURES, lambda x: (x, x[None] ** 3)])
def test_probes_predict_the_distance_of_a_small_change(form):
    x, change = torch.randn(3, 4, 5, requires_grad=True), 0.02 * torch.randn(3, 4, 5)
    output, generator = form(x), torch.Generator().manual_seed(0)
    reference = Reference(output)
    gradients = [torch.autograd.grad(reference.probe(output, generator), x, retain_graph=True)[0] for _ in range(400)]
    predicted = (torch.stack(gradients) * change).sum((1, 2, 3)).square().mean() / 2
    assert predicted == pytest.approx(reference.distance(form(x + change)).item(), rel=0.25)
    assert reference.is_kl == (form in DISTRIBUTIONS)


def test_padding_does_not_count_and_a_source_mask_is_not_the_target_s():
    exact, other = torch.randn(2, 3, 4, 5)
    mask = (torch.arange(4) < 2).expand(3, 4).long()
    masked = Reference(exact, Inputs(attention_mask=mask))
    torch.testing.assert_close(masked.distance(other), kl(exact[:, :2], other[:, :2]))
    decoded = Reference(exact, Inputs(attention_mask=mask, decoder_input_ids=mask))
    torch.testing.assert_close(decoded.distance(other), kl(exact, other))


def test_another_number_of_detections_is_far():
    assert Reference([{"boxes": torch.rand(3, 4)}]).distance([{"boxes": torch.rand(2, 4)}]) == 1


@pytest.mark.parametrize(
    ("output", "message"),
    [(None, "no floating-point"), (torch.arange(3), "no floating-point"), (torch.zeros(2, 2) / 0, "Non-finite")],
)
def test_outputs_that_cannot_be_compared(output, message):
    with pytest.raises(QadmmError, match=message):
        Reference(output)


def test_top_logits_give_the_divergence_with_the_other_classes_merged():
    ours, theirs = torch.randn(5, 9, requires_grad=True), torch.randn(5, 9)
    theirs[0, 2:] = -torch.inf
    order = theirs.argsort(1, descending=True)
    p, q = (one.softmax(1).gather(1, order) for one in (theirs, ours))
    p, q = (torch.cat([one[:, :2], one[:, 2:].sum(1, keepdim=True)], 1) for one in (p, q))
    expected, reference = (torch.xlogy(p, p) - p * q.log()).sum(1).mean(), Reference(theirs)
    distance = reference.keep_top(2).to("cpu").distance(ours)
    torch.testing.assert_close(distance, expected)
    torch.testing.assert_close(torch.autograd.grad(distance, ours), torch.autograd.grad(expected, ours))
    assert distance < reference.distance(ours) == reference.keep_top(50).distance(ours)
    assert (reference.kind, Reference(theirs.exp()).kind) == ("logits", "features")
