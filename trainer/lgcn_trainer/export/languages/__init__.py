"""The sensor's description, written out for each kind of controller.

A module here knows a syntax and how a caller meets the sensor in it. It decides nothing about an
estimate or its quality: that belongs in `sensor/`.
"""
