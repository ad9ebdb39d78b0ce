"""Text tables, the formats that declare their layout in text, and workbooks."""
