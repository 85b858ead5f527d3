"""With the dev extra installed, a test that is skipped for a missing import fails."""

import pytest

from tests import conftest

pytest_plugins = ["pytester"]
CASES = """
import pytest

def test_import():
    pytest.importorskip("qadmm.no_such_module")

def test_hardware():
    pytest.skip("there is no GPU")
"""


@pytest.mark.parametrize(
    ("tools", "outcomes"), [(["pytest"], {"failed": 1, "errors": 1, "skipped": 1}), (["no-such-tool"], {"skipped": 3})]
)
def test_a_missing_import_fails_only_with_the_dev_extra(tools, outcomes, pytester, monkeypatch):
    monkeypatch.setattr(conftest, "_DEV_TOOLS", tools)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    pytester.makepyfile(test_cases=CASES, test_module="import pytest\npytest.importorskip('no_such_module')")
    pytester.runpytest_inprocess("--continue-on-collection-errors", plugins=[conftest]).assert_outcomes(**outcomes)
