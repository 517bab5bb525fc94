"""Reading the checkpoints that others publish, without running anything in them."""
