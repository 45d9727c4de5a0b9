"""Read counts from a file or a table, as people save them.

A file becomes a `Grid` of cells, in which a `Table` is found. Its long or wide layout gives
`Records`, which are grouped and laid on an even grid of times.
"""
