"""Objectives that judge the final surplus."""
