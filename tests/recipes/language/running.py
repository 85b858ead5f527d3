"""Runs `qadmm quantize` on little data, in the current folder."""

import json
from pathlib import Path
from unittest.mock import call

from click.testing import CliRunner

from qadmm.cli import main

SMALL = ["--tokens", 512, "--set", "data.context=64", "--set", "data.held_out_tokens=128", "--set", "data.batch_size=8"]


def run(*arguments, model="float", data="text.txt", out="out"):
    line = ["quantize", model, *["--data", data] * bool(data), "--out", out, *SMALL, "--set", "quantize.quick=true"]
    return CliRunner().invoke(main, list(map(str, [*line, *arguments])), catch_exceptions=False)


def quantize(*arguments, out="out", **options):
    """The report, and what was "printed"."""
    result = run(*arguments, out=out, **options)
    assert result.exit_code == 0, result.output
    return json.loads(Path(out, "report.json").read_text()) | {"printed": result.output}


def refusal(*arguments, **options):
    result = run(*arguments, **options)
    assert result.exit_code == 1 and len(result.stderr.splitlines()) == 1, result.output
    return result.stderr


def edit(path, **fields):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | fields))


def spy(monkeypatch, module, name, stop=False):
    """The list of a function's calls. With `stop`, the first is interrupted."""
    calls, function = [], getattr(module, name)

    def watched(*args, **kwargs):
        calls.append(call(*args, **kwargs))
        if stop:
            raise KeyboardInterrupt
        return function(*args, **kwargs)

    monkeypatch.setattr(module, name, watched)
    return calls
