"""Images and tables, in and out."""
