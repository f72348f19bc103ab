"""Speed beside the peers: one module for each area, each with `rows(quick)`."""
