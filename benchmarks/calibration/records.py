"""The former home of a part of `benchmarks.records`."""

from benchmarks.records import RESULTS, circumstances, find, fingerprint, read, store  # noqa: F401
