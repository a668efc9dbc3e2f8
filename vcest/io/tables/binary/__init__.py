"""Tables that are not text: spreadsheets and Parquet files."""
