"""What every format is parsed into: sheets of columns, and the meaning of their cells and titles."""
