"""The ways by which lab results reach a device unasked: plant tags, and a folder.

Whether a result is believed is decided in `learning`.
"""
