"""The file that holds a fit.

A fit is first turned into a *document*: nested lists and dictionaries of numbers, text and numeric
arrays. Its keys are the format, which every later release must read: they are written out here,
and never taken from the fields of a class. docs/saving.md lists them.
"""
