"""What the user asked for: the options of a fit, parsed once, and the data as the search takes them."""
