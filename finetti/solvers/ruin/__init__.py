"""Exact ruin probabilities under fixed actions."""
