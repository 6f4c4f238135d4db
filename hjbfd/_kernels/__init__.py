"""Expression graphs run over a grid, as machine code where that pays."""
