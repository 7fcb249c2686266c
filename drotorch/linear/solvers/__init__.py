"""The restarted Halpern iteration, and the interior-point method that takes over where it is slow."""
