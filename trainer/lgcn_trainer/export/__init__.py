"""Step 6: a model as a whole sensor for a controller.

`sensor/` describes the calculation once, in the small language of `program.py`. `languages/` writes
that description as C, Structured Text, PLCopen XML, ONNX or Python, and `replay.py` runs it over a
file. Nothing here fits a model or touches the disk.
"""
