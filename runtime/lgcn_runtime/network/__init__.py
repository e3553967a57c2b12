"""The model, its file format, its features and the growth loop. NumPy only."""
