"""Words the failures that can come after the long work: what went wrong, what is kept, and what would help."""

import errno
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from safetensors import SafetensorError

from qadmm.errors import QadmmError, is_out_of_memory
from qadmm.recipes.language.run_folder import RunFolder
from qadmm.recipes.terminal import size


@dataclass(frozen=True)
class Failures:
    folder: RunFolder
    lighter: Sequence[str]
    """The flags with which this run would go on in less memory."""
    amount_flag: str

    @contextmanager
    def of_shortage(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, RuntimeError, OSError) as error:
            cause = str(error).partition("\n")[0][:160] or "an allocation failed"
            if is_out_of_memory(error):
                way_on = self._way_on(f"give {' or '.join([*self.lighter, 'another --device'])}")
                fewer = f"A new run needs less with fewer {self.amount_flag}."
                raise QadmmError(f"Out of memory ({cause}). {way_on} {fewer}") from error
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise QadmmError(f"The disk is full ({cause}). {self._way_on('make room')}") from error
            raise

    @contextmanager
    def of_writing(self) -> Iterator[None]:
        """Some writers do not say why a write was cut short, so the free space is named."""
        try:
            yield
        except (OSError, SafetensorError) as error:
            if is_out_of_memory(error):
                raise
            free = size(shutil.disk_usage(self.folder.result.parent).free)
            raise QadmmError(
                f"Cannot write {self.folder.result} ({error}). Its disk has {free} free. {self._way_on('make room')}"
            ) from error

    @contextmanager
    def of_reopening(self) -> Iterator[None]:
        try:
            yield
        except QadmmError as error:
            way_on = self._way_on("give another --format, or --no-verify to write it all the same")
            raise QadmmError(f"{self.folder.result} was not kept. {str(error).rstrip('.')}. {way_on}") from error

    def _way_on(self, remedy: str) -> str:
        if solved := self.folder.count_solved():
            return f"The {solved} solved weights are kept in {self.folder.folder}: {remedy}, and go on with --resume."
        return f"{remedy[0].upper()}{remedy[1:]}."
