"""The losses of the linear models. Each is one class, and the solver knows none of them."""
