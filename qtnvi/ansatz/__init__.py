"""Topologies: one short file each, behind the `Ansatz` protocol."""
