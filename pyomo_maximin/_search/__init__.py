"""Choose a search and run it: one local run, many, or a proof."""
