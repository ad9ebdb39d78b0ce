"""The stages that choose terms, and the model of inputs and noise, for a given set of states."""
