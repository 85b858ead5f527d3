"""The models of the inference benchmarks. Weights are rounded, not trained, since no kernel's time depends on them."""

from functools import partial

import torch
from torch import nn

import qadmm
from benchmarks import common
from benchmarks.calibration.tasks import MiniLM, SmolLM2
from qadmm.model import select
from qadmm.recipes.networks import mlp
from qadmm.weights import QuantizedWeight

TEXT = "The quickest way to make a trained network smaller is to store each of its weights in fewer bits. " * 4


class Subject:
    """A model that takes one tensor. Its packed files are kept under runs/."""

    grids, group_size = ("binary", "int4"), None

    def __init__(self, name, build, shape=()):
        self.name, self.pretrained, self.shape = name, build, shape

    def blank(self):
        """The architecture, whose weights a file will fill."""
        return self.pretrained()

    def cases(self):
        """For each label, a function that runs a model once and returns a tensor."""
        inputs = {batch: torch.rand(batch, *self.shape) for batch in (1, 64)}
        return {f"batch {batch}": lambda model, x=x: model(x) for batch, x in inputs.items()}

    def file(self, grid):
        path = common.RUNS / "inference" / f"{self.name}-{grid}.safetensors"
        if not path.exists():
            model, weights = self.pretrained(), {}
            for target in select(model, grid, self.group_size):
                weights[target.name] = QuantizedWeight.nearest(target.parameter, target.grid, target.layout)
                target.parameter.data.copy_(weights[target.name].dequantize())
            qadmm.save(model, weights, path)
        return path

    def float_model(self, grid):
        return qadmm.load(self.blank(), self.file(grid)).eval()

    def packed_model(self, grid, **options):
        return qadmm.load(self.blank(), self.file(grid), packed=True, **options).eval()


def random_mlp(widths):
    torch.manual_seed(0)
    model = mlp(widths)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm1d):  # ONNX would store equal vectors once, and the files would be too small
            for vector in (module.weight, module.bias, module.running_mean, module.running_var):
                nn.init.uniform_(vector, 0.5, 1.5)
    return model.eval()


class Transformer(Subject):
    """From Hugging Face. Its config and the tokens of `TEXT` are kept, as they are slow to open."""

    grids, group_size = ("int4",), 64

    def __init__(self, name, kind, source):
        super().__init__(name, self._open)
        self._kind, self._source = kind, source

    def _open(self):
        import transformers

        model = getattr(transformers, self._kind).from_pretrained(self._source, dtype=torch.float32)
        tokens = transformers.AutoTokenizer.from_pretrained(self._source)(TEXT).input_ids
        common.remembered("inference", self.name, lambda: {"config": model.config.to_dict(), "tokens": tokens})
        return model.eval()

    @property
    def _kept(self):
        self.file(self.grids[0])
        return common.remembered("inference", self.name, None)

    def blank(self):
        import transformers
        from transformers.initialization import no_init_weights

        with no_init_weights():
            model = getattr(transformers, self._kind).from_config(
                transformers.AutoConfig.for_model(**self._kept["config"])
            )
        model.tie_weights()
        return model

    def _tokens(self, batch, length):
        return torch.tensor(self._kept["tokens"][:length]).repeat(batch, 1)


class Encoder(Transformer):
    def cases(self):
        inputs = {f"batch {batch}, {length} tokens": self._tokens(batch, length) for batch, length in SENTENCES}
        return {label: lambda model, x=x: model(x).last_hidden_state for label, x in inputs.items()}


class Generator(Transformer):
    def cases(self):
        def generate(prompt, count, model):
            options = {"min_new_tokens": count, "max_new_tokens": count, "pad_token_id": 0, "do_sample": False}
            options |= {"output_logits": True, "return_dict_in_generate": True}
            return model.generate(prompt, attention_mask=torch.ones_like(prompt), **options).logits[0]

        return {
            "batch 1, 16 new tokens": partial(generate, self._tokens(1, 8), 16),
            "batch 64, 2 new tokens": partial(generate, self._tokens(64, 1), 2),
        }


SENTENCES = ((1, 16), (1, 64), (64, 16))
_SUBJECTS = (
    Subject("MNIST network", partial(random_mlp, [512] * 2), (784,)),
    Subject("Wide MLP", partial(random_mlp, [4096] * 3), (784,)),
    Subject("ResNet-20", common.resnet20, (3, 32, 32)),
    Encoder("MiniLM", "AutoModel", MiniLM.source),
    Generator("SmolLM2", "AutoModelForCausalLM", SmolLM2.source),
)
MODELS = {subject.name: subject for subject in _SUBJECTS}
