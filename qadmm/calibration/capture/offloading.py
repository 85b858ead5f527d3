"""The former home of `qadmm.model.offloading`."""

from qadmm.model.offloading import offloaded  # noqa: F401
