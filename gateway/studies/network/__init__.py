"""The `sitegate network` studies of a distribution grid. The daemon never imports this package."""
