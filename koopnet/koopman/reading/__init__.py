"""Reading an estimated generator: its quimb networks, its entries, and predictions from it."""
