"""Judging a fit."""
