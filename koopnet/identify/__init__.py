"""System identification: from observations to sparse equations, with diagnostics."""
