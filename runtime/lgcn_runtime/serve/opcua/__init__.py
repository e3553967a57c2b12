"""Our own OPC UA server. The client that reads the plant is in `field`."""
