"""Tags in and write-back: the Modbus and OPC UA clients.

It turns registers and nodes into readings, and does not know what a model makes of them.
"""
