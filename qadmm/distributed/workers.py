"""Processes that share one computation, and all get its results."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

from qadmm.distributed.collectives import add_up, gather_objects
from qadmm.errors import QadmmError

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


class Workers:
    """The members of a process group, or without one this process alone. All must make the same calls in turn."""

    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise QadmmError(
                "`process_group` must be a group that this process belongs to, such as torch.distributed.group.WORLD, "
                f"not {group!r}."
            )
        self._group, self._device, self._has_failed = group, device, False
        self.rank, self.size = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        """This process's part, which may be empty."""
        return items[self.rank :: self.size]

    def gather(self, value: Item) -> list[Item]:
        """Every process's value, by rank. Tensors in it must be on the CPU."""
        if self.size == 1:
            return [value]
        self._has_failed = True  # until the exchange has succeeded
        values, faults = zip(*gather_objects((value, None), self._group, self._device), strict=True)
        if any(faults):
            raise QadmmError(next(filter(None, faults)))
        self._has_failed = False
        return list(values)

    def first(self, value: Item | None) -> Item:
        """The first value that is not None, if there is one."""
        has_one = self.gather(value is not None)
        source = has_one.index(True) if any(has_one) else 0
        return self.gather(value if self.rank == source else None)[source]  # type: ignore[return-value]

    def map(self, function: Callable[[int], Item], count: int) -> list[Item]:
        """[function(0), ...], each computed by one process."""
        shares = self.gather(list(map(function, self.share(range(count)))))
        return [shares[index % self.size][index // self.size] for index in range(count)]

    def add_up(self, parts: Mapping[Key, Any], device: torch.device) -> dict[Key, Any]:
        """Sum tensors, in place, and numbers by their keys. A key that a process lacks counts as zero there."""
        if self.size == 1:
            return dict(parts)
        forms: dict[Key, Any]
        forms = {key: (x.shape, x.dtype) if isinstance(x, Tensor) else x for key, x in parts.items() if x is not None}
        everyones, sums = self.gather(forms), dict[Key, Any]()
        for key, form in {key: form for one in everyones for key, form in one.items()}.items():
            if isinstance(form, tuple):
                own = parts[key] if key in forms else torch.zeros(form[0], dtype=form[1], device=device)
                sums[key] = add_up(own, [self._group])
            else:
                sums[key] = sum(one.get(key, 0) for one in everyones)
        return sums

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block fails on one process, it fails on the others at their next call, so that none is left waiting.

        The block must end with such a call.
        """
        try:
            yield
        except Exception as error:
            if self.size > 1 and not self._has_failed:
                gather_objects((None, f"Rank {dist.get_rank()} failed: {error}"), self._group, self._device)
            raise
