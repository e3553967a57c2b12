"""Step 5: the verdict, and the HTML report as one file that needs no network.

It shows what the earlier steps found, and fits nothing.
"""
