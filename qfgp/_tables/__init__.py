"""The one reader of users' tables, and the one writer of CSV.

`formats` unpacks a file and tells its kind. It becomes a `Sheet` (`delimited`, `workbook`,
`parquet`): column names, found by `header`, and blocks of cells. `numbers` converts each block,
`words` keeps its text, and `table` gathers them. `rows` and `steps` find rows that are not runs.
`columns` says by name which are inputs and which are draws, `roles` checks that against their
values, and `categories` says which inputs have no order. The commands call `runs` and `results`.
"""
