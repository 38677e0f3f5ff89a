"""The explorer: one HTML page that answers questions about a density, with no Python behind it.

The modules here turn a density into JSON, whose shape `static/types.d.ts` declares. The scripts in `static` read it.
"""
