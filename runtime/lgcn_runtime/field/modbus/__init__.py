"""The Modbus client, from the bytes up: frames, ledger, link, unit, layout, driver.

Addresses and number formats are one folder up, since the config needs them without a client.
"""
