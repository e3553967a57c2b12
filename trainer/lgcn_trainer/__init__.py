"""Builds soft sensors from plant history."""
