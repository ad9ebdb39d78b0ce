"""Drawing primitives, which know nothing of models: colours, scenes, chains of sites, and their renderers."""
