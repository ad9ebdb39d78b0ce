"""What a state-space model is made of: parameters, dynamics, sensors, first states and prior knowledge."""
