"""Runs a GGUF file on tokens, so that a report can score the file itself."""

import copy
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, require, warn_user
from qadmm.files import PathLike
from qadmm.formats.gguf import llama_cpp
from qadmm.formats.gguf.architectures import Architecture
from qadmm.formats.gguf.conversion import converted_slots
from qadmm.formats.gguf.file import Header, read_header
from qadmm.formats.gguf.parameters import Parameters
from qadmm.formats.gguf.template import Template, TemplateTensor
from qadmm.model.naming import unwrapped

_TOO_OLD = "unknown model architecture", "has no C interface"


class Engine(Protocol):
    name: str

    def __call__(self, input_ids: Tensor) -> Tensor:
        """[batch, tokens, vocabulary] float32 logits on the CPU, for [batch, tokens] ids without padding."""


@contextmanager
def reopened(
    path: PathLike,
    model: nn.Module,
    *,
    template: Template | None = None,
    context: int = 512,
    device: torch.device | str = "cpu",
    by_layer: bool = False,
) -> Iterator[Engine]:
    """Open a file in llama.cpp if the package xllamacpp is installed, and else read its tensors into transformers.

    Args:
        path: A file that `export_gguf` wrote.
        model: Only its class, config and dtype are used, so it may be on the meta device.
        template: The one that the file was written with. Families that need no template do without.
        context: The most tokens in a sequence.
        device: Where transformers runs.
        by_layer: Whether transformers holds only the layer that is running, for a model that does not fit.

    Yields:
        A function from token ids to logits. Its `name` says which engine it is.

    Raises:
        QadmmError: If the file does not open or does not run.
    """
    header = read_header(path)
    with ExitStack() as stack:
        engine: Engine | None = None
        if (library := llama_cpp.library_file()) is not None:
            try:
                engine = _LlamaCpp([library, path, context, torch.get_num_threads()], context, stack)
            except QadmmError as error:
                if not any(sign in str(error) for sign in _TOO_OLD):
                    raise
                warn_user(f"{error} Its tensors are read into transformers instead.")
        yield engine or _TensorReader(header, unwrapped(model), template, torch.device(device), by_layer)


class _LlamaCpp:
    name = "llama.cpp"

    def __init__(self, arguments: Sequence[Any], context: int, stack: ExitStack) -> None:
        self._path, self._context = arguments[1], context
        self._log = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = [sys.executable, "-I", "-S", llama_cpp.__file__, *map(str, arguments)]
        pipe, environment = subprocess.PIPE, os.environ | {"GGML_NO_BACKTRACE": "1"}
        self._process: Any = subprocess.Popen(command, 0, stdin=pipe, stdout=pipe, stderr=self._log, env=environment)
        stack.enter_context(self._process)
        stack.callback(self._process.kill)
        self._vocabulary = int(self._receive(torch.empty(1, dtype=torch.int32, device="cpu")))

    def __call__(self, input_ids: Tensor) -> Tensor:
        if input_ids.shape[1] > self._context:
            raise QadmmError(f"{input_ids.shape[1]} tokens do not fit the context of {self._context}.")
        logits = torch.empty(*input_ids.shape, self._vocabulary, dtype=torch.float32, device="cpu")
        for tokens, own in zip(input_ids.to("cpu", torch.int32), logits, strict=True):
            with suppress(BrokenPipeError):  # then there is no answer, and the log says why
                self._process.stdin.write(llama_cpp.COUNT.pack(len(tokens)) + tokens.numpy().tobytes())
            self._receive(own)
        return logits

    def _receive(self, tensor: Tensor) -> Tensor:
        rest = tensor.view(-1).view(torch.uint8).numpy().data
        while len(rest):
            if not (count := self._process.stdout.readinto(rest)):
                raise self._failure()
            rest = rest[count:]
        return tensor

    def _failure(self) -> QadmmError:
        status = self._process.wait()
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines() or [f"it ended with status {status}"]
        return QadmmError(f"llama.cpp cannot run {self._path}: {lines[-1].rstrip('.')}.")


class _TensorReader:
    """An empty copy of the model, into which the file's tensors are decoded. The metadata is not read."""

    name = "qadmm's reader"

    def __init__(
        self, header: Header, like: Any, template: Template | None, device: torch.device, by_layer: bool
    ) -> None:
        with require("accelerate", "language").init_empty_weights(include_buffers=False):
            self._model = type(like)._from_config(copy.deepcopy(like.config), dtype=like.dtype).eval()
        self._header, self._device, self._parameters = header, device, Parameters(self._model)
        slots = template.slots if template else converted_slots(self._parameters, Architecture.of(like.config))
        for module in self._model.modules():
            module._apply(lambda tensor: tensor if tensor.is_meta else tensor.to(device), recurse=False)
        for name, matrix in (template.frozen if template else {}).items():
            self._set(name, matrix)
        by_number: dict[int | None, list[TemplateTensor]] = defaultdict(list)
        for slot in filter(lambda slot: slot.placements, slots):
            if slot.name not in header.tensors or header.tensors[slot.name].shape != slot.shape:
                raise QadmmError(f"{header.path} has no tensor {slot.name} of the shape {slot.shape}.")
            by_number[self._parameters.locate(slot.sources[0])[0]].append(slot)
        for number, own in by_number.items():
            if by_layer and number is not None:
                self._load_while_running(self._model.get_submodule(f"{self._parameters.layer_prefix}{number}"), own)
            else:
                self._load(own)

    @torch.no_grad()
    def __call__(self, input_ids: Tensor) -> Tensor:
        return self._model(input_ids=input_ids.to(self._device), use_cache=False).logits.to("cpu", torch.float32)

    def _load_while_running(self, layer: nn.Module, slots: Sequence[TemplateTensor]) -> None:
        def unload(*_: Any) -> None:
            for name in {name for slot in slots for placement in slot.placements for name in placement.sources}:
                self._set(name, torch.empty(self._parameters[name].matrix_shape, device="meta"))

        layer.register_forward_pre_hook(lambda *_: self._load(slots))
        layer.register_forward_hook(unload)

    def _load(self, slots: Sequence[TemplateTensor]) -> None:
        matrices: dict[str, Tensor] = {}
        for slot in slots:
            values = self._header.tensors[slot.name].values()
            for placement in slot.placements:
                for parameter in (self._parameters[name] for name in placement.sources if name not in matrices):
                    matrices[parameter.name] = torch.zeros(
                        parameter.matrix_shape, dtype=parameter.tensor.dtype, device="cpu"
                    )
                placement.restore(values, [matrices[name] for name in placement.sources])
        for name, matrix in matrices.items():
            self._set(name, matrix)

    def _set(self, name: str, matrix: Tensor) -> None:
        parameter = self._parameters[name]
        values = (
            parameter.from_matrix(matrix)
            .to("meta" if matrix.is_meta else self._device, parameter.tensor.dtype)
            .contiguous()
        )
        values = values if parameter.is_buffer else nn.Parameter(values, requires_grad=False)
        for other, first in self._parameters.first_names.items():
            if first == name:
                owner = self._parameters.everything[other].site
                setattr(owner.module, owner.attribute, values)
