"""Certified lower bounds, from either solver's duals."""
