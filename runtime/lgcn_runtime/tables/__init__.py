"""How plants spell tables: encodings, separators, headers, numbers, dates and lab sheets.

The device and the trainer share these rules. Opening files and polars do not belong here.
"""
