# Your own text, Excel, Parquet, Feather, JSON, Stata, SPSS, SAS or R file. See docs/tables.md.
name: table
path: ??? # the file; giving it implies data=table
treatment: ??? # the column of the arms; or [a,b]: one-hot columns, or factors (see contrasts)
outcome: ??? # the column on which the effect is measured
covariates: null # [age,income]; null is every other usable column

# Needed only where the file does not show it.
encoding: null # utf-8, cp1250, shift_jis, ...
delimiter: null # comma, semicolon, tab, pipe or space
decimal: null # point or comma
header_row: null # counted from 1; 0 for a file without a header
sheet: null # a sheet, or an R data frame: by name, or counted from 1
missing: null # further spellings of "missing": [refused,-999]
dayfirst: null # true if 01/02/2024 is in February
dashes: null # zero or missing: what a dash among numbers means; null is zero only in accounts
value_labels: null # false reads a file's codes instead of their labels
