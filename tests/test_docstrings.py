"""Runs the examples in the docstrings, and checks that every public function has one."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import qadmm
from tests.ranks import loopback

ROOT = Path(qadmm.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in ROOT.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback()["GLOO_SOCKET_IFNAME"])
    result = doctest.testmod(importlib.import_module(module), optionflags=doctest.ELLIPSIS)
    assert result.attempted and not result.failed


def test_every_public_function_says_what_it_raises_and_has_an_example():
    public = [getattr(module, name) for module in (qadmm, qadmm.solvers) for name in module.__all__]
    functions = [one for one in public if inspect.isfunction(one)]
    assert len(functions) > 15
    for function in functions:
        returns = inspect.signature(function).return_annotation is not None
        parts = [">>> ", *["Returns:"] * returns, *["Raises:"] * (function is not qadmm.packed_layers)]
        assert all(part in function.__doc__ for part in parts), function.__name__
