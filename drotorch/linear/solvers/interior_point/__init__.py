"""The interior-point method, and the programs that it solves."""
