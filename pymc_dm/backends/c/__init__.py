"""Compiles a graph to C: one loop over the rows, several rows at a time.

`operations` finds what C can do, `kernels` puts that in order, `source` writes it down, and
`module` builds it. The source holds no sizes and no constants. Those are in tables that it reads,
so models that differ only in K or in their number of coefficients share a module.
"""
