"""The graph of a function's torch operations, which certified training and `certify` both trace."""
