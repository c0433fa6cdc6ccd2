"""Derivatives of the HJB solver's discrete value: with respect to a policy, and to a problem's parameters."""
