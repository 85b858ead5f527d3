"""`python -m qadmm`, which is also how torchrun starts the commands."""

from qadmm.cli import main

main(prog_name="qadmm")
