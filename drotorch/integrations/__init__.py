"""Robust training in other libraries' trainers. Each is imported only on use, and needs its own extra."""
