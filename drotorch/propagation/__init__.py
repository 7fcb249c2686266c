"""Graphs of torch operations, and interval bounds on them. Training and certificates share both."""
