"""Plain records, errors, durations, config sections, whole files and certificates.

Nothing here knows a model, a sensor or a protocol.
"""
