"""What is kept on the disk: the SQLite database with its migrations, and model files.

It saves and loads what it is given, and decides nothing about it.
"""
