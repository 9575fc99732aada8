"""The one reader of users' tables, and the one writer of CSV.

A file becomes a `Sheet` (`delimited`, `workbook`, `parquet`): column names, found by `header`,
and blocks of cells. `numbers` converts each block, `table` gathers them, and `runs` says which
columns are inputs and which are draws.
"""
