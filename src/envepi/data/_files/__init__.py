"""Reading tables from files.

Text files and workbooks become a `Grid` of cells, in which the table is then found and its
columns given types. Parquet, Stata and R files have both already.
"""
