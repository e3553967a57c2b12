"""Reads the config, wires the parts together and runs the scans.

Rules belong in the folders below; this one only connects them.
"""
