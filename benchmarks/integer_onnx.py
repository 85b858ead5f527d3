"""Integer ONNX against onnxruntime's static quantizer: python -m benchmarks.integer_onnx [MODEL ...] [--grids ...]"""

import argparse
import json
from functools import partial

import torch

import qadmm
from benchmarks import common, static_quantizer
from benchmarks.calibration.tasks import Lite0, ResNet, divergences
from benchmarks.inference import median_seconds
from benchmarks.static_quantizer import onnxruntime
from qadmm.files import atomic_write

TASKS = {"lite0": (Lite0, (1,)), "resnet20": (ResNet, (1, 64))}  # with the batch sizes that are timed
COMPARED = 64  # test images on which the engine is compared with the simulation


def engine(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options)
    name = session.get_inputs()[0].name
    return lambda x: torch.from_numpy(session.run(None, {name: x.numpy()})[0])


def kept(path, measure):
    """The peer's results do not depend on qadmm's code, so they outlive a change to it."""
    if not path.exists():
        result = measure()
        with atomic_write(path) as partial_file:
            partial_file.write_text(json.dumps(result))
    return json.loads(path.read_text())


class Contest:
    def __init__(self, name):
        self.name, self.task = name, TASKS[name][0]()
        self.folder = common.RUNS / "integer_onnx" / f"{name}-onnxruntime-{onnxruntime.__version__}"
        self.source = self.folder / "float32.onnx"
        if not self.source.exists():
            options = {"dynamic_shapes": ({0: "batch"},), "external_data": False, "verbose": False}
            with atomic_write(self.source) as path:
                torch.onnx.export(self.task.float_model, (self.images(2),), path, **options)

    def images(self, count):
        return self.task.inputs(self.task.examples("test")[0][:count])

    def logits(self, path, split):
        run = engine(path)
        return torch.cat([run(self.task.inputs(part)) for part in self.task.examples(split)[0].split(4)])

    def score(self, path, split="test"):
        reference = self.folder / f"float32-{split}.logits.json"
        expected = torch.tensor(kept(reference, lambda: self.logits(self.source, split).tolist()))
        logits = expected if path == self.source else self.logits(path, split)
        accuracy = 100 * float((logits.argmax(1) == self.task.examples(split)[1]).float().mean())
        return {"kl": float(divergences(logits, expected).mean()), "accuracy": accuracy}

    def kept_score(self, path, split="test"):
        return kept(path.with_suffix(f".{split}.json"), partial(self.score, path, split))

    def peer(self, bits):
        """The calibration method with the least KL on the validation images, and its file."""
        make = partial(static_quantizer.quantized, self.source, partial(self.task.batches, 0), bits=bits)
        best = min(static_quantizer.METHODS, key=lambda method: self.kept_score(make(method), "validation")["kl"])
        return best, make(best)

    @torch.no_grad()
    def ours(self, grid, path):
        model = self.task.model()
        weights = qadmm.calibrate(model, self.task.batches(0), grid, activations="int8", progress=False)
        qadmm.save(model, weights, path.with_suffix(".safetensors"))
        qadmm.export_onnx(model, weights, self.images(2), path)
        images = self.images(COMPARED)
        simulated = torch.cat([model(part) for part in images.split(self.task.batch_size)])
        return self.score(path) | {"from_simulation": float(divergences(engine(path)(images), simulated).mean())}

    def entries(self, grids):
        """The label, file and scores of each row."""
        yield "float32", self.source, self.kept_score(self.source)
        for bits in (7, 8):
            method, path = self.peer(bits)
            yield f"`quantize_static`, {bits}-bit weights, {method}", path, self.kept_score(path)
        for grid in grids:
            path = self.folder / f"qadmm-{grid}.onnx"
            scores = common.remembered("integer_onnx", f"{self.name}-{grid}", partial(self.ours, grid, path))
            yield f"qadmm, {grid}", path, scores


def report(name, grids):
    contest, batches = Contest(name), TASKS[name][1]
    labels, paths, scores = zip(*contest.entries(grids), strict=True)
    engines = [engine(path) for path in paths]
    times = [median_seconds(engines, contest.images(batch), rounds=12) for batch in batches]
    rows = [
        [
            label,
            f"{score['kl']:.2g}",
            f"{score['accuracy']:.1f}",
            *(f"{1000 * column[index]:.3g}" for column in times),
            f"{path.stat().st_size / 1e6:.3g}",
            f"{score['from_simulation']:.2g}" if "from_simulation" in score else "",
        ]
        for index, (label, path, score) in enumerate(zip(labels, paths, scores, strict=True))
    ]
    header = [name, "KL", "Accuracy, %", *(f"Batch {batch}, ms" for batch in batches), "MB", "KL from the simulation"]
    common.print_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(TASKS)}; all by default")
    parser.add_argument("--grids", nargs="*", default=["int8", "int4"], help="of the weights")
    arguments = parser.parse_args()
    for name in arguments.models or TASKS:
        report(name, arguments.grids)


if __name__ == "__main__":
    main()
