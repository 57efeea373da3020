name: table
files: null     # a path, a pattern such as 'runs/*.csv', or a list; CSV, TSV, xlsx or Parquet
columns: null   # where a column's name is not the signal's, as in {feed: FIC101, run: Batch}
decimal: null   # "." or ","; null works it out, and refuses a file that could be either
encoding: null  # null takes UTF-8, UTF-16 or UTF-32, and else Windows-1252
sheet: null     # of a workbook in which several hold the columns
check_units: true  # refuse a column whose stated unit is not the plant's
