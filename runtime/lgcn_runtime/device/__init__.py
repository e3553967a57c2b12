"""The sensors over one store, and all that can be asked of them: push, rollback, pull.

It knows no protocol and does not read the config file.
"""
