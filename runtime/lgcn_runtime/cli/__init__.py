"""The `lgcn-runtime` command, and what the other commands share with it.

Arguments and printing belong here; what a command does to a sensor is in `device`.
"""
