"""A polish for piecewise-linear losses, by a primal-dual interior-point method.

The Halpern iteration finds such a model long before its dual settles. Newton steps settle both. They prove
nothing themselves: their result goes through the same certificate.
"""
