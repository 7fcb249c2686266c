"""Attacks, which bound a model's worst-case loss from below."""
