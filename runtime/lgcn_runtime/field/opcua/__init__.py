"""The OPC UA client that reads a plant's server. Our own server is in `serve`."""
