"""The one reader of users' tables, and the one writer.

Data flows through four stages, all of which `options.Reading` steers.

1. `files` opens each file (`formats`, `delimited`, `workbook`, `parquet`), finds its names
   (`header`) and its numbers (`numbers`), and gathers a `Table`, which holds a pandas data frame.
2. `steps` reshapes the table as the user asks, with the `conditions` that keep rows.
3. `columns` says which columns are inputs and which are draws. `grouping` finds the rows of each
   run and holds them to the rule that every row is accounted for; `repeats` explains a breach.
   `series` keeps a run's steps.
4. `categories` and `roles` check the inputs' values. `runs` and `results` give the arrays.
"""
