"""Targets that are sparse behind an unknown linear map."""
