"""Reads the code in a page of the docs."""

import re

from tests.ranks import ROOT

SHORTER = {"steps=500": "steps=2", "--steps 500": "--steps 2", "network(), 4": "network(), 2", "split(512": "split(128"}
SHORTER |= {"Resize(256)": "Resize(8)", "Crop(224)": "Crop(8)"}


def blocks(page):
    """Each fenced block's language and text. Empty lines before the text make a traceback give the page's line."""
    text = (ROOT / page).read_text(encoding="utf-8")
    for full, short in SHORTER.items():
        text = text.replace(full, short)
    for block in re.finditer(r"(?ms)^```(\w+)\n(.*?)^```", text):
        yield block[1], "\n" * text.count("\n", 0, block.start(2)) + block[2]
