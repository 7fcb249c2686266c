"""Small helpers that every other package may import: argument checks, safe writes and the ranks."""
