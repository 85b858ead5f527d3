"""The table of kernels: storages that multiply without rebuilding the float weight. Each says what it can run."""

from qadmm.runtime.kernels.bag import BagKernel
from qadmm.runtime.kernels.base import Kernel, Policy, Request, Use
from qadmm.runtime.kernels.cuda import CudaInt4Kernel
from qadmm.runtime.kernels.int4 import Int4Kernel
from qadmm.runtime.kernels.int8 import Int8Kernel
from qadmm.runtime.kernels.nbits import NBitsKernel

KERNELS: tuple[type[Kernel], ...] = (Int4Kernel, Int8Kernel, BagKernel, NBitsKernel, CudaInt4Kernel)
KERNEL_NAMES = tuple(dict.fromkeys(kernel.name for kernel in KERNELS))

__all__ = ["KERNELS", "KERNEL_NAMES", "Kernel", "Policy", "Request", "Use"]
