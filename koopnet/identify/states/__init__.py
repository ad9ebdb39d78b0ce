"""The stages that change which states a model has."""
