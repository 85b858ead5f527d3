"""The models of `benchmarks.onnx_speed`: their data, how each is exported and run, and what counts as its error."""

import functools
import json
import os
import re
from pathlib import Path

import torch
import torchvision
import transformers
from PIL import Image
from torch.nn import functional

import qadmm
from benchmarks.common import data_folder
from qadmm.formats.onnx import export_onnx_folder, onnx_settings, open_onnx_folder
from qadmm.formats.onnx.sessions import GraphSession
from qadmm.model import select

TOKENS, NEW_TOKENS = 36, 16  # of a timed text, and of what a decoder writes


def sentences(split: str, count: int) -> list[str]:
    """WikiText's for calibration. Half of the test's are requests to an assistant, which calibration never sees."""
    text = (data_folder() / "wikitext-2" / f"{'test' if split == 'test' else 'valid'}.txt").read_text()
    found = [f"{one.strip()} ." for one in re.split(r" \. |\n", text) if 90 < len(one) < 220 and "<unk>" not in one]
    if split != "test":
        return found[:: len(found) // count][:count]
    rows = map(json.loads, (data_folder() / "texts/chat.jsonl").read_text().splitlines())
    requests = [row["messages"][0]["content"][:200] for row in rows]
    return found[:: 2 * len(found) // count][: count // 2] + requests[: count // 2]


def images(split: str, count: int) -> list[Image.Image]:
    numbers = range(int(split == "test"), 1000, 2 * (500 // count))[:count]
    return [Image.open(data_folder() / f"imagenet-sample/{number:03}.jpg").convert("RGB") for number in numbers]


class Classifier:
    """A transformers model of text with logits. The other tasks change what differs."""

    kind, measure, grids, batch_sizes = "AutoModelForSequenceClassification", "KL", ("int8", "int4"), (1, 32)
    calibration_count, test_count, batch_size = 128, 128, 16
    depths = ("num_hidden_layers",)

    def __init__(self, name: str, blocks: int | None) -> None:
        self.name, self.blocks = name, blocks

    @functools.cached_property
    def processor(self):
        return transformers.AutoProcessor.from_pretrained(self.name)

    def load(self):
        depths = dict.fromkeys(self.depths, self.blocks) if self.blocks else {}
        return getattr(transformers, self.kind).from_pretrained(self.name, **depths).eval()

    def samples(self, split: str, count: int) -> list:
        return sorted(sentences(split, count), key=len)

    def prepare(self, samples: list):
        return dict(self.processor(samples, padding=True, return_tensors="pt"))

    def batches(self, split: str, model) -> list:
        """Tests run one sample at a time, which suits a quantizer that takes one range for the whole batch."""
        count, size = (self.test_count, 1) if split == "test" else (self.calibration_count, self.batch_size)
        samples = self.samples(split, max(count // 8, 2) if self.blocks else count)
        return [self.prepare(samples[start : start + size]) for start in range(0, len(samples), size)]

    def calibrate(self, model, grid: str, effort: str):
        grids, activations = onnx_settings(model, grid)
        batches, options = self.batches("calibration", model), {"quick": effort != "default", "progress": False}
        if effort == "rounding":
            batches, options["round_only"] = batches[:1], [target.name for target in select(model, grids)]
        return qadmm.calibrate(model, batches, grids, activations=activations, **options)

    def export(self, model, weights, folder: Path) -> None:
        export_onnx_folder(model, weights, self.timed_batch(2), folder)

    def open(self, folder: Path):
        return open_onnx_folder(folder, threads=1)

    def output(self, opened, batch):
        return opened(**batch).logits

    def error(self, actual, expected) -> float:
        actual, expected = (one.flatten(0, -2).double().log_softmax(-1) for one in (actual, expected))
        return float(functional.kl_div(actual, expected, reduction="batchmean", log_target=True))

    def timed_batch(self, size: int):
        texts = [f"{text} {text}" for text in sentences("calibration", size)]
        return dict(self.processor(texts, truncation=True, padding=True, max_length=TOKENS, return_tensors="pt"))

    def run(self, opened, batch) -> None:
        self.output(opened, batch)


class Embedder(Classifier):
    kind, measure = "AutoModel", "1 − cosine"

    def prepare(self, samples):
        return super().prepare([f"query: {text}" for text in samples])

    def output(self, opened, batch):
        return opened(**batch).last_hidden_state.mean(1)

    def error(self, actual, expected):
        return float(1 - functional.cosine_similarity(actual.double(), expected.double()).mean())


class ImageClassifier(Classifier):
    kind = "AutoModelForImageClassification"
    calibration_count, test_count, batch_size = 16, 20, 4

    def samples(self, split, count):
        return images(split, count)

    def prepare(self, samples):
        return dict(self.processor(images=samples, return_tensors="pt"))

    def timed_batch(self, size):
        return self.prepare(self.samples("calibration", size))


class Translator(Classifier):
    """Its error is measured along the float model's own text, and its time is that of generating."""

    kind, grids, batch_sizes = "AutoModelForSeq2SeqLM", ("int8",), (1,)
    calibration_count, test_count = 64, 16
    depths = "num_layers", "num_decoder_layers"

    def prepare(self, samples):
        return super().prepare([f"translate English to German: {text}" for text in samples])

    def batches(self, split, model):
        return [batch | {"decoder_input_ids": self.run(model, batch)} for batch in super().batches(split, model)]

    def run(self, opened, batch):
        length = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
        return opened.generate(**batch, **length, num_beams=1, return_dict_in_generate=True)["sequences"]


class Transcriber(Translator):
    kind, depths = "AutoModelForSpeechSeq2Seq", ("encoder_layers", "decoder_layers")
    calibration_count, test_count, batch_size = 4, 4, 1

    def samples(self, split, count):
        import soundfile
        import soxr

        if "QADMM_SPEECH" not in os.environ:
            raise SystemExit("Set QADMM_SPEECH to a folder with WAV files of English speech.")
        files = sorted(Path(os.environ["QADMM_SPEECH"]).rglob("*.wav"))[int(split == "test") :: 2][:count]
        sounds = (soundfile.read(file, dtype="float32", always_2d=True) for file in files)
        return [soxr.resample(sound.mean(1), rate, 16000) for sound, rate in sounds]

    def prepare(self, samples):
        return dict(self.processor(audio=samples, sampling_rate=16000, return_tensors="pt"))

    def timed_batch(self, size):
        return self.prepare(self.samples("calibration", size))

    def run(self, opened, batch):
        return super().run(opened, batch | {"language": "en"})


class Detector(ImageClassifier):
    """One of torchvision's, with its boxes decoded in the graph. With `blocks` its weights are random."""

    measure, grids, batch_sizes, batch_size = "1 − IoU", ("int8",), (1,), 1

    def load(self):
        torch.manual_seed(0)
        untrained = {"weights_backbone": None, "num_classes": 3}
        return torchvision.models.get_model(self.name, **untrained if self.blocks else {"weights": "DEFAULT"}).eval()

    def prepare(self, samples):
        return qadmm.Inputs([torchvision.transforms.functional.to_tensor(samples[0])])

    def export(self, model, weights, folder):
        qadmm.export_onnx(model, weights, self.timed_batch(1), folder / "model.onnx", dynamic_axes={})

    def open(self, folder):
        return GraphSession(folder / "model.onnx", threads=1)

    def output(self, opened, batch):
        if isinstance(opened, torch.nn.Module):
            return list(opened(*batch.args)[0].values())
        return list(opened(dict.fromkeys(opened.inputs, batch.args[0][0])).values())

    def error(self, actual, expected):
        """Of the float model's five best boxes, each against the nearest box of its class."""
        (boxes, labels), (wanted, classes) = (
            (one[0], next(part for part in one if not part.is_floating_point())) for one in (actual, expected)
        )
        overlaps = torchvision.ops.box_iou(wanted[:5], boxes) * (classes[:5, None] == labels)
        return float(1 - functional.pad(overlaps, (0, 1)).amax(1).mean()) if len(wanted) else 0.0


TASKS = {
    "e5": (Embedder, "intfloat/e5-small-v2"),
    "distilbert": (Classifier, "distilbert/distilbert-base-uncased-finetuned-sst-2-english"),
    "vit": (ImageClassifier, "google/vit-base-patch16-224"),
    "t5": (Translator, "google-t5/t5-small"),
    "whisper": (Transcriber, "openai/whisper-tiny"),
    "detector": (Detector, "fasterrcnn_mobilenet_v3_large_320_fpn"),
}
