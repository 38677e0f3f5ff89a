"""The result of a fit: its queries, its draws, its report and its file format."""
