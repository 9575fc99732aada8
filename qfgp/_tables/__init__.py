"""The one reader of users' tables, and the one writer of CSV.

A file becomes a `Sheet` (`delimited`, `workbook`, `parquet`): column names, found by `header`,
and blocks of cells. `numbers` converts each block, `words` keeps its text, and `table` gathers
them. `columns` says which are inputs and which are draws, and `categories` which inputs have no
order. `runs` and `results` are what the commands call.
"""
