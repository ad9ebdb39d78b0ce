"""The search beyond polynomials: terms with constants inside them."""
