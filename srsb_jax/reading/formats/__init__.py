"""Bytes and frames to a `Table`: compression, encodings, CSV, workbooks, Parquet and Arrow."""
