"""Step 2: which rows, inputs and history features to train on.

It reads no file and grows no node.
"""
