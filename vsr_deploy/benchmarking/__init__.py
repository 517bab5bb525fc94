"""`benchmark`: how fast a model runs here, and where its time goes."""
