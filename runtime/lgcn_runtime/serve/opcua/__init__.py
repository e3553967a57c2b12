"""Our own OPC UA server. The client that reads the plant is in `field`.

asyncua supplies the binary encoding, the cryptography and the standard's nodes. Its server ignores
many parameters while it answers Good, so sessions, subscriptions and services are ours. A request
passes from `channel` through `connections` to its function in `services`.
"""
