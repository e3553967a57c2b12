"""How plants spell tables: encodings, separators, headers, numbers and dates.

The trainer's file reader and the device's lab folder both decide these things here.
"""
