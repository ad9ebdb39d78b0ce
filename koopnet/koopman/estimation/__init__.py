"""From snapshot pairs to the generator: the reduced basis, the moments, and the operator logarithm."""
