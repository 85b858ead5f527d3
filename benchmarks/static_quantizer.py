"""The peer of the integer ONNX benchmark: onnxruntime's own `quantize_static`, with each of its calibration methods."""

import contextlib
import io

from qadmm.files import atomic_write
from qadmm.formats.onnxruntime import import_onnxruntime

onnxruntime = import_onnxruntime()

from onnxruntime import quantization  # noqa: E402  (after its telemetry is switched off)
from onnxruntime.quantization import CalibrationMethod, QuantType, registry  # noqa: E402
from onnxruntime.quantization.calibrate import create_calibrator, save_tensors_data  # noqa: E402

PERCENTILES = (99.9, 99.99, 99.999, 99.9999)
METHODS = {  # the fourth, Distribution, is meant for 8-bit floats
    "min-max": CalibrationMethod.MinMax,
    "entropy": CalibrationMethod.Entropy,
    **{f"percentile {percentile}": CalibrationMethod.Percentile for percentile in PERCENTILES},
}


class _Reader(quantization.CalibrationDataReader):
    def __init__(self, name, batch):
        self._feeds = iter([{name: batch.numpy()}])

    def get_next(self):
        return next(self._feeds, None)


def quantized(source, batches, method, bits):
    """The path of a file with uint8 activations and weights of 7 or 8 bits, with a scale for each channel."""
    prepared, path = source.with_name("prepared.onnx"), source.with_name(f"{method}, {bits} bits.onnx")
    if not prepared.exists():
        with atomic_write(prepared) as partial:
            quantization.quant_pre_process(source, partial, skip_symbolic_shape=True)
    if not (ranges := source.with_name(f"{method}.json")).exists():
        with contextlib.redirect_stdout(io.StringIO()):
            _calibrate(prepared, batches(), METHODS[method])
    if not path.exists():
        options = {"per_channel": True, "reduce_range": bits == 7, "activation_type": QuantType.QUInt8}
        with atomic_write(path) as partial:
            quantization.quantize_static(
                prepared, partial, calibrate_method=METHODS[method], calibration_cache_path=ranges, **options
            )
    return path


def _calibrate(model, batches, kind):
    """As `quantize_static` does, but batch by batch to fit the memory, and with one histogram for all percentiles."""
    operators = [*registry.QLinearOpsRegistry, *registry.QDQRegistry]
    calibrator = create_calibrator(model, operators, model.with_name("augmented.onnx"), kind)
    for batch in batches:
        calibrator.collect_data(_Reader(calibrator.infer_session.get_inputs()[0].name, batch))
    for method in (method for method in METHODS if METHODS[method] == kind):
        if kind == CalibrationMethod.Percentile:
            calibrator.collector.percentile = float(method.split()[1])
        save_tensors_data(calibrator.compute_data(), model.with_name(f"{method}.json"))
