"""The model, its file format, its features and the growth loop.

NumPy only: no files, and nothing about lab results or quality.
"""
