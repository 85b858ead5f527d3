"""The former home of `running` and `batch_norm`."""

from qadmm.model.batch_norm import batch_norms, refresh_batch_norm  # noqa: F401
from qadmm.model.running import (  # noqa: F401
    each_batch,
    evaluating,
    explaining,
    input_device,
    observable,
    read_batch,
    run_batch,
)
