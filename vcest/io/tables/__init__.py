"""Tables as people keep them: delimited text, spreadsheets and Parquet."""
