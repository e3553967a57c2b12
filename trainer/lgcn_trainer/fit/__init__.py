"""Step 3: a prepared data set becomes a model, by any method, on the Numba kernels.

It neither chooses rows nor measures the result.
"""
