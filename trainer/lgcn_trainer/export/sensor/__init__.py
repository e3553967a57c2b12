"""The one description of what an exported sensor does, in the language of `program.py`.

Each function here adds statements to a program; none computes an estimate itself. The order of a
step is in `assembly.py`. No syntax of any controller belongs here.
"""
