"""Bounds on a graph of torch operations: IBP, CROWN and Lipschitz constants. They know no dataset."""
