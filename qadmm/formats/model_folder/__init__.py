"""What every transformers folder that qadmm writes has in common: it is the source, with some tensors replaced.

`origin` reads the folder that a model was loaded from, and `names` translates between its tensors' names and the
model's. `tensors`, `configs` and `side_files` carry its three kinds of content over, and `writing` puts them in place.
"""

from qadmm.formats.model_folder.configs import write_config
from qadmm.formats.model_folder.models import keep_in_float32, skeleton, transformers_model, value_of
from qadmm.formats.model_folder.side_files import carry_side_files, side_files, write_modules
from qadmm.formats.model_folder.tensors import Carrier
from qadmm.formats.model_folder.whole import whole_model
from qadmm.formats.model_folder.writing import atomic_folder, check_replaceable

__all__ = [
    "Carrier",
    "atomic_folder",
    "carry_side_files",
    "check_replaceable",
    "keep_in_float32",
    "side_files",
    "skeleton",
    "transformers_model",
    "value_of",
    "whole_model",
    "write_config",
    "write_modules",
]
