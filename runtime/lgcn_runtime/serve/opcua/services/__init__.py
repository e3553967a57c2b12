"""One function for each service that we answer, in a module for each service set of Part 4.

Each checks its parameters and builds its response, or raises the status that refuses it. What
lasts beyond a request, such as a session or a subscription, is in the folder above.
"""
