"""Reading and writing the plant over Modbus and OPC UA."""
