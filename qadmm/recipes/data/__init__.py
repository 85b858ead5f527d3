"""Reads calibration data as users have it. docs/reference/data.md lists the forms.

`sources` finds the files, `formats` reads them, `drawing` takes a seeded sample in bounded memory, and `columns`
and `documents` find the text in it. `samples` serves the tasks that take records and not windows of tokens.
"""
