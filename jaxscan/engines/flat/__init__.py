"""A point program as a graph of scalar operations: the form in which both engines run it fastest."""
