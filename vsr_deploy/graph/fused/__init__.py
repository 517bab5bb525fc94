"""Fused operators: runs of plain operators that a backend may replace with something faster.

`operators.py` describes each one, for no backend in particular, and `substitution.py` finds them in a graph. A backend
has a table from an operator's name to its own implementation, and runs the plain operators of all the others.
"""
