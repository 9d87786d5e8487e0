"""How a table is laid out: its header, and one recogniser a file.

A recogniser returns None for a table that is not of its kind. series.py lists them in the order in
which they are tried, so a new layout is a new file here and its name there.
"""
