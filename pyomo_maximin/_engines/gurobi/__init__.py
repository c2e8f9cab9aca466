"""Gurobi, from the extra `gurobi`. These modules are imported only where ``mip_solver`` asks for it."""
