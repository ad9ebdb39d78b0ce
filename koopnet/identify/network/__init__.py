"""The refinement of equations in many variables, at a cost in proportion to their terms."""
