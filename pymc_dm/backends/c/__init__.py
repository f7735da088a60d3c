"""Compiles a graph to C: one loop over the rows, several rows at a time.

`operations` finds what C can do, and `kernels` puts that in order. `source` writes the graph's own
elementwise loops, and `program` the table that calls them and the steps of `runtime.h`, which all
graphs share. `module` builds both. Sizes and constants are in the table alone, so models that
differ only in K or in their number of coefficients share a module.
"""
