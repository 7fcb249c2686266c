"""Datasets read by index: their samples, their batches, and the share of each rank."""
